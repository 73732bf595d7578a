// The kernels of `_tucker.py`: refitting one factor, or the core.
#pragma once

#include "regression.h"

template <class T>
void refit_basis(Arguments& args) {
  const Regression<T> all(args);
  const auto variance = args.batch<T>("b");
  const double damping = args.number(), relaxation = args.number();
  const bool distrusts_leverage = args.integer();
  if (!args.skip_none()) throw Declined();  // conjugate gradients are large products, for torch
  args.single_process();
  args.single_process();
  const auto bases = args.output<T>("bpd"), turns = args.output<T>("bpp");
  const auto moved = args.output<T>("b"), largest = args.output<T>("bd");
  const Index size = all.unknowns;
  args.run(all.members, all.entries(), [&](Index b) {
    const Whitener whitener(all.design[b]);
    const Block<T> design = precise_product(whitener.inverse, all.design[b]);
    const Block<T> coefficients = precise_product(whitener.lower.transposed(), all.coefficients[b]);
    Member<T> member = {all, b, design, coefficients};
    const Block<T> trust = distrusts_leverage ? column_squares(design) : Block<T>(0, 0);
    if (distrusts_leverage) {
      double mean = 0;
      for (Index j = 0; j < all.columns; ++j)
        mean += (trust(0, j) = at_least(1 - trust(0, j), T(1e-3))) / double(all.columns);
      trust.fill([&](Index, Index j) { return trust(0, j) / mean; });
      member.trust = trust;
    }
    const Block<T> root(size, size), change(size, all.rows);
    root.fill([&](Index k, Index c) {
      return within(whitener.inverse(k, c) * std::sqrt(variance(b)), 1e6);
    });
    const Block<T> prior(dots(root, root)), prior_term = product(prior, coefficients);
    prior_term.fill([&](Index k, Index i) { return -prior_term(k, i); });
    regress(
        member, [&](Index k, Index c, Index) { return prior(k, c) + damping * (k == c); },
        prior_term, change);
    change.fill([&](Index k, Index i) { return change(k, i) * T(relaxation); });

    const Block<T> factor = precise_product(whitener.inverse.transposed(), change);
    factor.fill([&](Index k, Index i) { return factor(k, i) + all.coefficients[b](k, i); });
    const Block<T> basis = orthonormal(factor),
                   outside = product(Block<T>(dots(change, basis)), basis);
    outside.fill([&](Index k, Index i) { return change(k, i) - outside(k, i); });
    bases[b].assign(basis);
    turns[b].assign(dots(basis, factor));
    moved(b) = T(std::sqrt(square_sum(outside)));
    largest[b].transposed().assign(largest_entries(change, design));
  });
}

// Take `steps` of conjugate gradients from 0, as `conjugate_gradients` of `_linalg.py` does.
template <class T, class Times>
Block<T> conjugate_gradients(Times times_matrix, const Block<T>& target, Index steps) {
  const Index length = target.rows * target.row_stride;
  auto inner = [&](const Block<T>& a, const Block<T>& b) {
    double total = 0;
    for (Index k = 0; k < length; ++k) total += double(a.data[k]) * b.data[k];
    return at_least(total, 1e-30);
  };
  auto combine = [&](const Block<T>& out, double keep, double add, const Block<T>& other) {
    for (Index k = 0; k < length; ++k) out.data[k] = T(keep * out.data[k] + add * other.data[k]);
  };
  double norm = 1e-30;
  for (Index k = 0; k < length; ++k) norm = std::max<double>(norm, std::abs(target.data[k]));
  Block<T> solution(target.rows, target.columns), remainder(target.rows, target.columns),
      direction(target.rows, target.columns);
  combine(remainder, 0, 1 / norm, target);
  double previous = 1;
  while (steps--) {
    const double size = inner(remainder, remainder);
    combine(direction, size / previous, 1, remainder);
    const Block<T> image = times_matrix(direction);
    const double step = size / inner(direction, image);
    combine(solution, 1, step * norm, direction);
    combine(remainder, 1, -step, image);
    previous = size;
  }
  return solution;
}

template <class T>
void regress_core(Arguments& args) {
  const auto designs = args.batch<T>("bmn"), psi = args.batch<T>("brn");
  args['q'] = args['r'] * args['r'];
  const auto moments = args.rows<T>("bqn");
  const auto weights = args.batch<T>("b1n");
  const double damping = args.number();
  const Index steps = args.integer(), rank = args['r'], size = args['m'], fibers = args['n'];
  require(steps >= 0, "the number of steps is negative");
  args.single_process();
  const auto change = args.output<T>("brm");
  args.run(args['b'], 8 * args['b'] * size * fibers, [&](Index b) {
    const Block<T> design(designs[b]), weighted(size, fibers), roots(1, fibers);
    roots.fill([&](Index, Index j) { return std::sqrt(weights[b](0, j) + T(1e-9)); });
    for (Index k = 0; k < size; ++k)
      multiply_entries<true>(design.row(k), roots.data, weighted.row(k), fibers);
    const Block<T> transform(Whitener(weighted, 1e-6).inverse);
    auto collect = [&](const Block<T>& rows) {
      return Block<T>(dots(Block<T>(dots(rows, design)), transform));
    };
    auto times_gram = [&](const Block<T>& unknowns) {
      const Block<T> fitted = product(product(unknowns, transform), design), mixed(rank, fibers);
      for (Index q = 0; q < rank * rank; ++q) {
        const T *moment = moments[b].row(q), *from = fitted.row(q % rank);
        T* to = mixed.row(q / rank);
        each_vector<T>(fibers, [=](auto at) {
          store(to + at.first, load(to + at.first) + at.read(moment) * load(from + at.first));
        });
      }
      Block<T> image = collect(mixed);
      image.fill([&](Index k, Index c) { return image(k, c) + damping * unknowns(k, c); });
      return image;
    };
    change[b].assign(
        product(conjugate_gradients(times_gram, collect(Block<T>(psi[b])), steps), transform));
  });
}

template <class T>
void small_mode_product(Arguments& args) {
  constexpr Index kLargest = 1 << 14;  // multiplications; torch's own products are quicker beyond
  const Tensor core = args.contiguous<T>();
  require(core.shape.size() > 1, "the core needs a batch axis and a mode");
  args['b'] = core.shape[0];
  const auto matrix = args.batch<T>("bmr");
  const Index axis = 1 + args.integer(), rank = args['r'], size = args['m'];
  require(axis > 0 && axis < Index(core.shape.size()) && core.shape[axis] == rank,
          "the matrix does not fit that mode");
  Index before = 1, after = 1;
  for (Index k = 1; k < Index(core.shape.size()); ++k)
    (k < axis ? before : after) *= k == axis ? 1 : core.shape[k];
  if (before * rank * after * size > kLargest) throw Declined();
  std::vector<Index> shape = core.shape;
  shape[axis] = size;
  T* out = args.output<T>(shape);
  for (Index slab = 0; slab < args['b'] * before; ++slab) {
    const Matrix<T> from = {static_cast<T*>(core.data) + slab * rank * after, rank, after, after},
                    left = matrix[slab / before];
    Matrix<T>{out + slab * size * after, size, after, after}.fill([&](Index i, Index j) {
      T total = 0;
      for (Index k = 0; k < rank; ++k) total += left(i, k) * from(k, j);
      return total;
    });
  }
}
