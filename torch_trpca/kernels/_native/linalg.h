// The kernels of `_linalg.py`: Cholesky-QR, and what is built on Cholesky factors.
#pragma once

#include "arguments.h"

// Overwrite a matrix with its lower Cholesky factor, whose squared pivots are at least `least`.
inline void factorize(const Matrix<double>& a, double least) {
  for (Index j = 0; j < a.rows; ++j) {
    for (Index i = j; i < a.rows; ++i) {
      double rest = a(i, j);
      for (Index k = 0; k < j; ++k) rest -= a(i, k) * a(j, k);
      a(j, i) = 0;
      a(i, j) = i == j ? std::sqrt(at_least(rest, least)) : rest / a(j, j);
    }
  }
}

// The matrices L and L⁻¹, for which L⁻¹ times some rows is orthonormal.
struct Whitener {
  Block<double> lower, inverse;

  template <class T>
  explicit Whitener(const Matrix<T>& rows, double ridge = sizeof(T) == 4 ? 1e-12 : 1e-15)
      : lower(rows.rows, rows.rows), inverse(rows.rows, rows.rows) {
    const Index size = rows.rows;
    const Runs runs = column_runs(rows.columns);
    for (Index k = 0; k < runs.count; ++k) {
      const Block<double> part(rows.in_columns(runs[k]));
      for (Index i = 0; i < size; i += 4) {  // the lower triangle is enough
        const Range band = {i, std::min<Index>(4, size - i)};
        add_dots(part.in_rows(band), part.in_rows({0, i + band.count}), lower.in_rows(band));
      }
    }
    double trace = 1e-60;
    for (Index i = 0; i < size; ++i) trace += lower(i, i);
    for (Index i = 0; i < size; ++i) lower(i, i) += ridge * trace;
    factorize(lower, ridge * trace);
    for (Index i = 0; i < size; ++i) {
      inverse(i, i) = 1;
      for (Index k = 0; k < i; ++k)
        for (Index j = 0; j <= k; ++j) inverse.row(i)[j] -= lower(i, k) * inverse.row(k)[j];
      for (Index j = 0; j <= i; ++j) inverse(i, j) /= lower(i, i);
    }
  }
};

// A product in double precision, whatever the type of the rows.
template <class T>
Block<T> precise_product(const Matrix<double>& left, const Matrix<T>& rows) {
  Block<T> out(left.rows, rows.columns, false);
  const Runs runs = column_runs(rows.columns);
  in_parallel(runs.count, left.rows * rows.columns, [&](Index k) {
    out.in_columns(runs[k]).assign(product(left, Block<double>(rows.in_columns(runs[k]))));
  });
  return out;
}

template <class T>
Block<T> orthonormal(const Matrix<T>& rows) {
  return precise_product(Whitener(rows).inverse, rows);
}

template <class T>
void cholesky_qr(Arguments& args) {
  const auto rows = args.batch<T>("brn");
  args.single_process();
  const auto basis = args.output<T>("brn");
  const auto transform = args.output<double>("brr");
  args.run(args['b'], 8 * args['b'] * args['r'] * args['n'], [&](Index b) {
    const Whitener whitener(rows[b]);
    basis[b].assign(precise_product(whitener.inverse, rows[b]));
    transform[b].assign(whitener.inverse);
  });
}

// Solve one positive definite system in each column, by elimination, and give 0 where that fails.
// `system` holds each matrix's lower triangle, row by row. The solutions replace `targets`.
template <class T>
void solve_columns(const Block<double>& system, const Block<double>& targets) {
  const Index size = targets.rows;
  for (Index j = 0; j < targets.columns; j += kLanes<double>) {
    auto at = [&](Index i, Index k) { return system.row(i * (i + 1) / 2 + k) + j; };
    auto subtract = [](double* from, Vector<double> term) { store(from, load(from) - term); };
    for (Index k = 0; k < size; ++k)
      store(at(k, k), load(at(k, k)) * (1 + 64. * std::numeric_limits<T>::epsilon()));
    for (Index k = 0; k < size; ++k) {
      const Vector<double> inverse = 1 / load(at(k, k));
      for (Index i = size - 1; i > k; --i) {
        const Vector<double> multiple = load(at(i, k)) * inverse;
        for (Index c = k + 1; c <= i; ++c) subtract(at(i, c), multiple * load(at(c, k)));
        subtract(&targets(i, j), multiple * load(&targets(k, j)));
        store(at(i, k), multiple);
      }
      store(&targets(k, j), load(&targets(k, j)) * inverse);
    }
    for (Index k = size - 1; k >= 0; --k)
      for (Index i = k + 1; i < size; ++i)
        subtract(&targets(k, j), load(at(i, k)) * load(&targets(i, j)));
    for (Index k = 0; k < size; ++k) {
      const Vector<double> found = load(&targets(k, j));
      store(&targets(k, j),
            magnitude<double>(found) <= double(std::numeric_limits<T>::max()) ? found : 0.);
    }
  }
}

// Bound the entries in each row of leftᵀ right, as one row.
template <class T>
Block<T> largest_entries(const Block<T>& left, const Block<T>& right) {
  const Block<T> others = column_squares(right);
  const T largest = *std::max_element(others.data, others.data + others.columns);
  Block<T> bounds = column_squares(left);
  bounds.fill(
      [&](Index, Index i) { return std::sqrt(at_least(bounds.data[i] * largest, T(1e-36))); });
  return bounds;
}
