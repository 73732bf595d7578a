// The kernels of `_reflection.py`: a pass over the entries in each direction.
#pragma once

#include "arguments.h"

// What both passes read.
template <class T>
struct Reflection {
  Batch<T> x, fitted, dual, memory, step;
  Batch<Flag> shown;
  Batch<T> down, across;
  bool clips;

  // Of some entries, with 0 for ψ and its slope where they are not shown.
  struct Terms {
    Vector<T> fitted, kept, errors, psi, slope;
  };

  explicit Reflection(Arguments& args)
      : x(args.rows<T>("bdn")),
        fitted(args.rows<T>("bdn")),
        dual(args.rows<T>("bdn")),
        memory(args.batch<T>("b11")),
        step(args.batch<T>("b11")),
        shown(args.rows<Flag>("bdn")),
        down(args.batch<T>("bd1")),
        across(args.rows<T>("b1n")),
        clips(args.integer()) {}

  template <class Visit>
  void each_in_row(Index b, Index i, Visit visit) const {
    const T *values = x[b].row(i), *low = fitted[b].row(i), *last = dual[b].row(i);
    const T *others = across[b].row(0), own = down(b, i), share = memory(b);
    const Flag* flags = shown[b].row(i);
    each_vector<T>(x.shape[2], [=, clips = clips](auto at) {
      const Vector<T> fit = at.read(low), kept = share * at.read(last), zero = {};
      const Vector<T> errors = at.read(values) - fit + kept, width = own * at.read(others);
      Vector<T> psi = within(errors, width), slope = psi == errors ? splat<T>(1) : zero;
      if (!clips) {
        const Vector<T> size = within(errors / width, splat<T>(1e4)), square = size * size;
        const Vector<T> weight = T(1) / (T(1) + square * square * square);
        psi = errors * weight, slope = weight * (T(6) * weight - T(5));
      }
      const Mask<T> seen = at.where(flags);
      visit(at, Terms{fit, kept, errors, seen ? psi : zero, seen ? slope : zero});
    });
  }
};

template <class T>
void reflected(Arguments& args) {
  const Reflection<T> given(args);
  const Index height = args['d'], length = args['n'];
  const Batch<T> duals = args.output<T>("bdn"), reflections = args.output<T>("bdn");
  const Batch<T> powers = args.output<T>("bd");
  args.run(args['b'] * height, args['b'] * height * length, [&](Index row) {
    const Index b = row / height, i = row % height;
    T *dual = duals[b].row(i), *reflection = reflections[b].row(i);
    Vector<T> squares = {};
    given.each_in_row(b, i, [&, step = given.step(b)](auto at, const auto& terms) {
      const Vector<T> move = step * terms.psi - terms.kept;
      at.write(dual, terms.psi);
      at.write(reflection, terms.fitted + move);
      squares += move * move;
    });
    powers(b, i) = sum(squares) / T(length);
  });
}

template <class T>
void reflection_adjoints(Arguments& args) {
  const Reflection<T> given(args);
  const Batch<T> of_duals = args.rows<T>("bdn"), of_reflections = args.rows<T>("bdn");
  const Batch<T> of_x = args.output<T>("bdn"), of_fitted = args.output<T>("bdn");
  const Batch<T> of_last = args.output<T>("bdn"), of_step = args.output<T>("bd");
  const Batch<T> of_down = args.output<T>("bd");
  const Index height = args['d'];
  args.run(args['b'] * height, args['b'] * height * args['n'], [&](Index row) {
    const Index b = row / height, i = row % height;
    const T *of_dual = of_duals[b].row(i), *of_reflection = of_reflections[b].row(i);
    T *in_x = of_x[b].row(i), *in_fitted = of_fitted[b].row(i), *in_last = of_last[b].row(i);
    const T step = given.step(b), memory = given.memory(b);
    Vector<T> in_step = {}, in_width = {};
    given.each_in_row(b, i, [&, step, memory](auto at, const auto& terms) {
      const Vector<T> direct = at.read(of_reflection), of_psi = at.read(of_dual) + step * direct;
      const Vector<T> of_errors = of_psi * terms.slope;
      at.write(in_x, of_errors);
      at.write(in_fitted, direct - of_errors);
      at.write(in_last, memory * (of_errors - direct));
      in_step += direct * terms.psi;
      in_width += of_psi * (terms.psi - terms.errors * terms.slope);
    });
    of_step(b, i) = sum(in_step);
    of_down(b, i) = sum(in_width) / given.down(b, i);
  });
}

template <class T>
void residual_scales(Arguments& args) {
  const Batch<T> sizes = args.rows<T>("bdn");
  const Batch<Flag> valid = args.rows<Flag>("bdn");
  std::vector<Index> shape(args.unpack());
  for (Index& size : shape) size = args.integer(), args['s'] += size;
  const Index height = args['d'], length = args['n'];
  require(shape.size() > 1 && shape[0] == height && product_of(shape) == height * length &&
              *std::min_element(shape.begin(), shape.end()) > 0,
          "the shape does not fit the sizes");
  const Batch<T> counts = args.batch<T>("bs"), least = args.batch<T>("bs");
  const Batch<T> scale = args.batch<T>("b");
  const T largest = T(args.number()), prior = T(args.number()), exponent = T(args.number());
  const Batch<T> down = args.output<T>("bd1"), across = args.output<T>("b1n");
  const Index slices = args['s'];
  args.run(args['b'], args['b'] * height * length, [&](Index b) {
    const Block<T> columns(1, length), sums(1, slices);
    const Vector<T> inverse = splat(1 / scale(b)), most = splat(largest);
    for (Index i = 0; i < height; ++i) {
      const T* row = sizes[b].row(i);
      const Flag* flags = valid[b].row(i);
      Vector<T> total = {};
      each_vector<T>(length, [&](auto at) {
        const Vector<T> size =
            at.where(flags) ? at_most(at.read(row) * inverse, most) : Vector<T>{};
        store(columns.data + at.first, load(columns.data + at.first) + size);
        total += size;
      });
      sums.data[i] = sum(total);
    }
    // Visit each column with the slice that it lies in, for each mode after the first.
    auto each_column = [&](auto visit) {
      for (Index k = 1, first = height, after = length; k < Index(shape.size());
           first += shape[k++]) {
        after /= shape[k];
        for (Index j = 0; j < length;)
          for (Index i = 0; i < shape[k]; ++i)
            for (Index end = j + after; j < end; ++j) visit(j, sums.data[first + i]);
      }
    };
    each_column([&](Index j, T& slice) { slice += columns.data[j]; });
    double total = 1, count = 1;
    for (Index k = 0; k < slices; ++k) total += sums.data[k], count += counts(b, k);
    for (Index k = 0; k < slices; ++k) {
      const T ratio = (sums.data[k] * T(count / total) + prior) / (counts(b, k) + prior);
      sums.data[k] = at_least(std::pow(ratio, exponent), least(b, k) / scale(b));
    }
    for (Index i = 0; i < height; ++i) down(b, i) = sums.data[i] * scale(b);
    T* products = across[b].row(0);
    std::fill_n(products, length, 1);
    each_column([&](Index j, T slice) { products[j] *= slice; });
  });
}
