// Reading a kernel's arguments from Python, and checking them before any memory is touched.
//
// Tensors are asked for their pointers, sizes and strides, so no header of torch's is needed.
#pragma once

#include <Python.h>

#include <array>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "matrix.h"
#include "threads.h"

struct Declined {};     // the torch reference has to serve this call
struct PythonError {};  // Python has an exception set

// What `bind` was given.
inline struct {
  PyObject *tensor_type, *float32, *float64, *boolean, *int64, *byte, *grad_enabled, *threads,
      *empty;
  PyObject* likes;  // from a dtype to a tensor of it, whose `new_empty` is the quickest to call
} torch;

// An attribute's name, interned once.
#define NAME(text)                                            \
  ([] {                                                       \
    static PyObject* name = PyUnicode_InternFromString(text); \
    return name;                                              \
  }())

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

inline Index product_of(const std::vector<Index>& sizes) {
  Index product = 1;
  for (Index size : sizes) product *= size;
  return product;
}

// A tensor of any order.
struct Tensor {
  PyObject *object, *dtype;
  void* data;
  std::vector<Index> shape, strides;
};

// A batch of matrices; a tensor of fewer than three axes has size 1 in the last ones.
template <class T>
struct Batch {
  T* data = nullptr;
  std::array<Index, 3> shape = {1, 1, 1}, strides = {0, 0, 1};

  explicit operator bool() const { return data; }
  Matrix<T> operator[](Index b) const {
    return {data ? data + b * strides[0] : nullptr, shape[1], shape[2], strides[1], strides[2]};
  }
  T& operator()(Index b, Index i = 0) const { return data[b * strides[0] + i * strides[1]]; }
};

// A kernel takes its arguments in order. It names each tensor's axes by letters, as in "bdn": the
// first use of a letter fixes its size, and later tensors must have that size, or 1 to broadcast.
// A leading "?" allows None.
class Arguments {
 public:
  Arguments(PyObject* const* items, Index count) : pending_(items, items + count) {
    std::reverse(pending_.begin(), pending_.end());
    sizes_['1'] = 1;
    owned_.reserve(128);
    recording_ = own(PyObject_CallNoArgs(torch.grad_enabled)) == Py_True;
    thread_count = int(PyLong_AsLong(own(PyObject_CallNoArgs(torch.threads))));
  }
  Arguments(const Arguments&) = delete;
  ~Arguments() {
    for (PyObject* object : owned_) Py_DECREF(object);
  }

  Index& operator[](char letter) { return sizes_[letter]; }

  // The first tensor's, which is the one that the kernel computes in.
  PyObject* dtype() {
    PyObject* first = pending_.empty() ? Py_None : pending_.back();
    while (PyTuple_Check(first) || PyList_Check(first)) first = own(PySequence_GetItem(first, 0));
    if (Py_TYPE(first) != (PyTypeObject*)torch.tensor_type) throw Declined();
    return own(PyObject_GetAttr(first, NAME("dtype")));
  }

  // Whether the next argument is None or absent, in which case it is skipped.
  bool skip_none() {
    bool none = pending_.empty() || pending_.back() == Py_None;
    if (none) next();
    return none;
  }
  bool has_number() {
    return !pending_.empty() && (PyFloat_Check(pending_.back()) || PyLong_Check(pending_.back()));
  }
  Index next_order() { return pending_.empty() ? 0 : described(pending_.back()).shape.size(); }
  double number() { return checked(PyFloat_AsDouble(next())); }
  Index integer() { return checked(PyLong_AsSsize_t(next())); }
  std::string_view function_name() {
    Py_ssize_t size = 0;
    const char* text =
        PyUnicode_AsUTF8AndSize(own(PyObject_GetAttr(next(), NAME("__name__"))), &size);
    return {checked(text), size_t(size)};
  }
  // A communicator. Sums across processes are left to torch.
  void single_process() {
    if (!skip_none() && PyLong_AsLong(own(PyObject_GetAttr(next(), NAME("size")))) != 1)
      throw Declined();
  }
  // Put a sequence's items in its place, and return their number.
  Index unpack() {
    PyObject* items = own(PySequence_Tuple(next()));
    for (Index k = PyTuple_Size(items); k--;) pending_.push_back(PyTuple_GetItem(items, k));
    return PyTuple_Size(items);
  }

  // Put one of a sequence's items next.
  void take(PyObject* sequence, Index k) {
    pending_.push_back(own(PySequence_GetItem(sequence, k)));
  }
  PyObject* object() { return next(); }
  std::string_view bytes() {
    PyObject* item = next();
    return {checked(PyBytes_AsString(item)), size_t(PyBytes_Size(item))};
  }

  Tensor tensor() { return described(next()); }
  Tensor contiguous() {
    Tensor found = tensor();
    PyObject* dense = call(found.object, NAME("contiguous"));
    return dense == found.object ? found : described(dense);
  }
  template <class T>
  Tensor contiguous() {
    return typed<T>(contiguous());
  }
  // Call `visit` with an integer of the size of x's entries, for kernels that only copy.
  template <class Visit>
  void with_item(const Tensor& x, Visit visit) {
    switch (PyLong_AsLong(call(x.object, NAME("element_size")))) {
      case 1:
        return visit(std::uint8_t());
      case 2:
        return visit(std::uint16_t());
      case 4:
        return visit(std::uint32_t());
      case 8:
        return visit(std::uint64_t());
      default:
        throw Declined();
    }
  }

  // A tensor with any strides.
  template <class T>
  Batch<T> batch(std::string_view axes) {
    if (axes[0] != '?') return laid_out<T>(typed<T>(tensor()), axes);
    return skip_none() ? Batch<T>() : batch<T>(axes.substr(1));
  }
  // One whose rows are read as vectors, and are copied if they are not in one piece.
  template <class T>
  Batch<T> rows(std::string_view axes) {
    if (axes[0] == '?') return skip_none() ? Batch<T>() : rows<T>(axes.substr(1));
    Tensor found = typed<T>(tensor());
    Batch<T> view = laid_out<T>(found, axes);
    Index length = sizes_[axes.back()];
    if (length == 1 || (found.shape.back() == length && found.strides.back() == 1)) return view;
    found.shape.back() = length;
    PyObject* expanded = call(found.object, NAME("expand"), tuple_of(found.shape));
    return laid_out<T>(described(call(expanded, NAME("contiguous"))), axes);
  }
  // A list of indices into an axis of this size.
  std::vector<Index> indices(Index size) {
    Tensor list = typed<std::int64_t>(tensor());
    require(list.shape.size() == 1, "indices must be a list");
    std::vector<Index> found(list.shape[0]);
    for (Index k = 0; k < list.shape[0]; ++k) {
      found[k] = static_cast<std::int64_t*>(list.data)[k * list.strides[0]];
      if (found[k] < 0 || found[k] >= size) throw std::out_of_range("an index is out of range");
    }
    return found;
  }

  // Allocate the kernel's next result.
  Tensor output(const std::vector<Index>& shape, PyObject* dtype) {
    constexpr Index kLarge = 1 << 20;
    Index entries = product_of(shape);
    PyObject *sizes = tuple_of(shape), *like = PyDict_GetItem(torch.likes, dtype);
    outputs_.push_back(like && entries < kLarge
                           ? call(like, NAME("new_empty"), sizes)
                           : own(PyObject_CallFunctionObjArgs(torch.empty, sizes, dtype, nullptr)));
    if (!entries || Py_TYPE(outputs_.back()) != (PyTypeObject*)torch.tensor_type) throw Declined();
    Tensor found = {outputs_.back(), dtype,
                    PyLong_AsVoidPtr(call(outputs_.back(), NAME("data_ptr"))), shape, shape};
    for (size_t k = 0; k < shape.size(); ++k) found.strides[k] = entries /= shape[k];
    return found;
  }
  template <class T>
  T* output(const std::vector<Index>& shape) {
    return static_cast<T*>(output(shape, dtype_of<T>()).data);
  }
  template <class T>
  Batch<T> output(const char* axes) {
    std::vector<Index> shape;
    for (char letter : std::string_view(axes)) shape.push_back(sizes_[letter]);
    return laid_out<T>(output(shape, dtype_of<T>()), axes);
  }
  // The same, or None.
  template <class T>
  Batch<T> output_if(bool wanted, const char* axes) {
    if (!wanted) outputs_.push_back(Py_None);
    return wanted ? output<T>(axes) : Batch<T>();
  }
  PyObject* results() {
    if (outputs_.size() == 1) return Py_NewRef(outputs_[0]);
    PyObject* all = own(PyTuple_New(outputs_.size()));
    for (size_t k = 0; k < outputs_.size(); ++k) PyTuple_SetItem(all, k, Py_NewRef(outputs_[k]));
    return Py_NewRef(all);
  }

  // Do the work by `in_parallel`, while other Python threads run.
  template <class Task>
  void run(Index count, Index entries, Task task) {
    std::unique_ptr<PyThreadState, decltype(&PyEval_RestoreThread)> released(PyEval_SaveThread(),
                                                                             PyEval_RestoreThread);
    in_parallel(count, entries, task);
  }

 private:
  template <class Value>
  static Value checked(Value value) {
    if (PyErr_Occurred()) throw PythonError();
    return value;
  }
  PyObject* own(PyObject* object) {
    if (!object) throw PythonError();
    owned_.push_back(object);
    return object;
  }
  PyObject* call(PyObject* object, PyObject* method, PyObject* argument = nullptr) {
    return own(PyObject_CallMethodObjArgs(object, method, argument, nullptr));
  }
  PyObject* next() {
    if (pending_.empty()) return Py_None;
    PyObject* item = pending_.back();
    pending_.pop_back();
    return item;
  }
  PyObject* tuple_of(const std::vector<Index>& sizes) {
    PyObject* tuple = own(PyTuple_New(sizes.size()));
    for (size_t k = 0; k < sizes.size(); ++k)
      PyTuple_SetItem(tuple, k, PyLong_FromSsize_t(sizes[k]));
    return checked(tuple);
  }
  static std::vector<Index> sizes_in(PyObject* tuple) {
    std::vector<Index> sizes(checked(PyTuple_Size(tuple)));
    for (size_t k = 0; k < sizes.size(); ++k)
      sizes[k] = PyLong_AsSsize_t(PyTuple_GetItem(tuple, k));
    return sizes;
  }

  // Only plain tensors with entries in this process's memory, which autograd is not following.
  Tensor described(PyObject* x) {
    auto attribute = [&](PyObject* name) { return own(PyObject_GetAttr(x, name)); };
    if (Py_TYPE(x) != (PyTypeObject*)torch.tensor_type || attribute(NAME("is_cpu")) != Py_True ||
        (recording_ && attribute(NAME("requires_grad")) == Py_True) ||
        call(x, NAME("is_neg")) == Py_True)
      throw Declined();
    Tensor found = {x, attribute(NAME("dtype")), PyLong_AsVoidPtr(call(x, NAME("data_ptr"))),
                    sizes_in(attribute(NAME("shape"))), sizes_in(call(x, NAME("stride")))};
    if (!found.data || std::count(found.shape.begin(), found.shape.end(), 0)) throw Declined();
    return found;
  }
  template <class T>
  static PyObject* dtype_of() {
    if (std::is_floating_point_v<T>) return sizeof(T) == 4 ? torch.float32 : torch.float64;
    return sizeof(T) == 1 ? torch.boolean : torch.int64;
  }
  template <class T>
  static Tensor typed(Tensor x) {
    if (x.dtype != dtype_of<T>()) throw Declined();
    return x;
  }
  template <class T>
  Batch<T> laid_out(const Tensor& x, std::string_view axes) {
    auto mismatch = [&] {
      return std::invalid_argument("the tensor with axes " + std::string(axes) +
                                   " does not fit the other arguments");
    };
    if (x.shape.size() != axes.size()) throw mismatch();
    Batch<T> view = {static_cast<T*>(x.data)};
    for (size_t k = 0; k < axes.size(); ++k) {
      Index& size = sizes_[axes[k]];
      if (!size) size = x.shape[k];
      if (x.shape[k] != size && x.shape[k] != 1) throw mismatch();
      view.shape[k] = size;
      view.strides[k] = size == 1 ? 1 : x.shape[k] == 1 ? 0 : x.strides[k];
    }
    return view;
  }

  std::vector<PyObject*> pending_, owned_, outputs_;
  std::array<Index, 128> sizes_ = {};
  bool recording_;
};
