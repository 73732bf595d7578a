// The kernels of `_shrinkage.py`: the next dual variable and the reflection, in one pass.
#pragma once

#include "arguments.h"

// The data, the fit and the last dual variable, which may be None.
template <class T>
struct Splitting {
  Batch<T> x;
  Batch<Flag> shown;
  Batch<T> fitted, dual;

  explicit Splitting(Arguments& args)
      : x(args.rows<T>("bdn")),
        shown(args.rows<Flag>("bdn")),
        fitted(args.rows<T>("bdn")),
        dual(args.rows<T>("?bdn")) {}

  // For each row, rule(b, i) gives the function that takes a place, its errors, its flags and the
  // last dual variable, and may change that. It returns the next one, and S.
  template <class Rule>
  void run(Arguments& args, Rule rule) const {
    const Index height = args['d'], length = args['n'], rows = args['b'] * height;
    const Batch<T> duals = args.output<T>("bdn"), reflected = args.output<T>("bdn");
    const Runs tasks(rows, ceil_divide(rows, thread_count));
    args.run(tasks.count, rows * length, [&](Index task) {
      for (Index row = tasks[task].first, end = row + tasks[task].count; row < end; ++row) {
        const Index b = row / height, i = row % height;
        const T *values = x[b].row(i), *low = fitted[b].row(i);
        const T* last = dual ? dual[b].row(i) : nullptr;
        const Flag* flags = shown[b].row(i);
        T *next = duals[b].row(i), *out = reflected[b].row(i);
        const auto update = rule(b, i);
        each_vector<T>(length, [=](auto at) {
          const Vector<T> fit = at.read(low);
          Vector<T> old = last ? at.read(last) : Vector<T>{};
          const auto [found, scale] = update(at, at.read(values) - fit, at.where(flags), old);
          at.write(next, found);
          at.write(out, (fit + T(2) * found - old) / scale);
        });
      }
    });
  }
};

template <class T>
void clipped_dual(Arguments& args) {
  const Splitting<T> splitting(args);
  const Batch<T> clip = args.batch<T>("b");
  const T relaxation = T(args.number());
  splitting.run(args, [=](Index b, Index) {
    return [=, bound = splat(clip(b))](auto, Vector<T> errors, Mask<T> shown, Vector<T> old) {
      const Vector<T> found = shown ? within(relaxation * (errors + old), bound) : Vector<T>{};
      return std::array{found, splat<T>(1)};
    };
  });
}

template <class T>
void weighed_dual(Arguments& args) {
  const Splitting<T> splitting(args);
  const Batch<T> down = args.batch<T>("bd1"), across = args.rows<T>("b1n");
  const Batch<T> noise = args.batch<T>("bd1"), width = args.batch<T>("b");
  const Batch<T> usual = args.batch<T>("b");
  const Vector<T> most = splat(T(args.number()));
  const bool afresh = !splitting.dual;
  splitting.run(args, [=](Index b, Index i) {
    const T own = down(b, i), ratio = own / noise(b, i), full = usual(b) * ratio * ratio;
    const T narrowness = 1 / (width(b) * noise(b, i)), *others = across[b].row(0);
    return [=](auto at, Vector<T> errors, Mask<T> shown, Vector<T>& old) {
      const Vector<T> other = at.read(others), precision = T(1) / (other * other);
      const Vector<T> size = within(errors * narrowness * precision, splat<T>(1e4));
      const Vector<T> square = size * size, damping = T(1) + square * square * square;
      const Vector<T> weight = shown ? at_most(full * precision, most) : Vector<T>{};
      if (afresh) old = weight / damping * errors;
      return std::array{weight / (weight + damping) * (errors + old), own * other};
    };
  });
}
