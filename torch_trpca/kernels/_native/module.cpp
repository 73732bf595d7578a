// The extension module. `setup.py` compiles it once for each instruction set, as MODULE.
#include "bases.h"
#include "cells.h"
#include "cur.h"
#include "foreground.h"
#include "formula.h"
#include "image.h"
#include "reflection.h"
#include "ring.h"
#include "shrinkage.h"
#include "statistics.h"
#include "tucker.h"
#include "widths.h"

namespace {

using Kernel = void (*)(Arguments&);

// Returns NotImplemented for a call that the torch reference has to serve.
template <Kernel in_single, Kernel in_double, Kernel in_others = nullptr>
PyObject* dispatch(PyObject*, PyObject* const* items, Py_ssize_t count) {
  try {
    if (!torch.likes) throw Declined();
    Arguments args(items, count);
    PyObject* dtype = args.dtype();
    Kernel kernel = dtype == torch.float32   ? in_single
                    : dtype == torch.float64 ? in_double
                                             : in_others;
    if (!kernel) throw Declined();
    kernel(args);
    return args.results();
  } catch (const Declined&) {
    Py_RETURN_NOTIMPLEMENTED;
  } catch (const std::invalid_argument& error) {
    PyErr_SetString(PyExc_ValueError, error.what());
  } catch (const std::out_of_range& error) {
    PyErr_SetString(PyExc_IndexError, error.what());
  } catch (const std::exception&) {
    PyErr_NoMemory();
  } catch (const PythonError&) {
  }
  return nullptr;
}

PyObject* bind(PyObject*, PyObject* given) {
  Py_INCREF(given);  // kept for good, and with it the items
  if (!PyArg_UnpackTuple(given, "bind", 10, 10, &torch.tensor_type, &torch.float32, &torch.float64,
                         &torch.boolean, &torch.int64, &torch.byte, &torch.grad_enabled,
                         &torch.threads, &torch.empty, &torch.likes))
    return nullptr;
  Py_RETURN_NONE;
}

// The builds that this processor can run, best first.
PyObject* instruction_sets(PyObject*, PyObject*) {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
      return Py_BuildValue("(sss)", "avx512", "avx2", "portable");
    return Py_BuildValue("(ss)", "avx2", "portable");
  }
#endif
  return Py_BuildValue("(s)", "portable");
}

#define METHOD(name, ...) \
  {#name, (PyCFunction)(void (*)())dispatch<__VA_ARGS__>, METH_FASTCALL, nullptr}
#define KERNEL(name) METHOD(name, name<float>, name<double>)

PyMethodDef methods[] = {
    {"bind", bind, METH_VARARGS, nullptr},
    {"instruction_sets", instruction_sets, METH_NOARGS, nullptr},
    METHOD(gather_points, gather_points, gather_points, gather_points),
    METHOD(formula, formula, formula, formula),
    METHOD(pooled, pooled, pooled, pooled),
    KERNEL(cell_sums),
    KERNEL(cholesky_qr),
    KERNEL(rectangle_moments),
    KERNEL(clipped_dual),
    KERNEL(column_sums),
    KERNEL(cur_update),
    KERNEL(draw_backgrounds),
    KERNEL(efficient_widths),
    KERNEL(excluding_widths),
    KERNEL(fiber_coefficients),
    KERNEL(fiber_design),
    KERNEL(filter_adjoints),
    KERNEL(filtered),
    KERNEL(foreground),
    KERNEL(low_mean),
    KERNEL(low_quantile),
    KERNEL(mixed_frames),
    KERNEL(quantile),
    KERNEL(refit_basis),
    KERNEL(refit_core),
    KERNEL(reflected),
    KERNEL(reflection_adjoints),
    KERNEL(regress_core),
    KERNEL(regress_rows),
    KERNEL(residual_magnitudes),
    KERNEL(residual_scales),
    KERNEL(ring_design),
    KERNEL(ring_misfits),
    KERNEL(row_sums),
    KERNEL(small_mode_product),
    KERNEL(turned_basis),
    KERNEL(typical_magnitude),
    KERNEL(weigh_rows),
    KERNEL(weighed_dual),
    KERNEL(weighing_gradient),
    KERNEL(window_sum),
    {},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "kernels", nullptr, -1, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace

#define JOINED(a, b) a##b
#define ENTRY_POINT(name) JOINED(PyInit_, name)
PyMODINIT_FUNC ENTRY_POINT(MODULE)() { return PyModule_Create(&definition); }
