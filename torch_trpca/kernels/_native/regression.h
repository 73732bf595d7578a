// The kernels of `_regression.py`.
#pragma once

#include "linalg.h"
#include "sums.h"

// One step of reweighted least squares in each of a member's rows. penalty(k, c, i) is an entry of
// row i's penalty.
template <class T, class Penalty>
void regress(const Member<T>& member, Penalty penalty, const Matrix<T>& prior_term,
             const Matrix<T>& change) {
  const Index size = member.design.rows, distinct = size * (size + 1) / 2;
  const Runs runs = column_runs(member.all.columns), bands = bands_of(member.all.rows);
  in_parallel(bands.count, member.all.rows * member.all.columns, [&](Index task) {
    const Range band = bands[task];
    const Block<double> grams(distinct, band.count), targets(size, band.count);
    for (Index r = 0; r < runs.count; ++r) {
      Weigher<T> weigher(member, runs[r]);
      const Block<T> pairs(distinct, runs[r].count, false);
      for (Index k = 0, pair = 0; k < size; ++k)
        for (Index c = 0; c <= k; ++c)
          multiply_entries<false>(weigher.design.row(k), weigher.design.row(c), pairs.row(pair++),
                                  pairs.columns);
      weigher.each(band, [&](Range tile) {
        tile.first -= band.first;
        add_dots(weigher.weights, pairs, grams.in_columns(tile).transposed());
        add_dots(weigher.influence, weigher.design, targets.in_columns(tile).transposed());
      });
    }
    for (Index k = 0, pair = 0; k < size; ++k)
      for (Index c = 0; c <= k; ++c, ++pair)
        for (Index i = 0; i < band.count; ++i) grams(pair, i) += penalty(k, c, band.first + i);
    targets.fill([&](Index k, Index i) {
      return targets(k, i) * member.width(band.first + i) + prior_term(k, band.first + i);
    });
    solve_columns<T>(grams, targets);
    change.in_columns(band).assign(targets);
  });
}

template <class T>
void regress_rows(Arguments& args) {
  const Regression<T> all(args);
  const auto penalty = args.batch<T>("bpp");
  const auto prior_term = args.batch<T>("?bpd");
  const auto prior = args.batch<T>("?bpp"), stiffness = args.batch<T>("?bd");
  require(!prior == !stiffness, "a prior needs a stiffness");
  args.single_process();
  const auto change = args.output<T>("bpd");
  args.run(all.members, all.entries(), [&](Index b) {
    auto entry = [&](Index k, Index c, Index i) {
      return penalty[b](k, c) + (prior ? prior[b](k, c) * stiffness(b, i) : 0);
    };
    const Block<T> prior_terms =
        prior ? product(prior[b], Block<T>(all.coefficients[b])) : Block<T>(all.unknowns, all.rows);
    prior_terms.fill([&](Index k, Index i) {
      return (prior_term ? prior_term[b](k, i) : 0) -
             (prior ? prior_terms(k, i) * stiffness(b, i) : 0);
    });
    regress(Member<T>{all, b}, entry, prior_terms, change[b]);
  });
}

template <class T>
void residual_magnitudes(Arguments& args) {
  const auto values = args.rows<T>("bdn");
  const auto design = args.batch<T>("bpn"), coefficients = args.batch<T>("bpd");
  const auto unit = args.batch<T>("?bd"), across = args.rows<T>("?b1n");
  const auto out = args.output<T>("bdn");
  const Index rows = args['d'];
  each_run_of_fibers(args, rows, [&](Index b, Range run) {
    const Block<T> part(design[b].in_columns(run)), fitted(4, run.count);
    const T* divisors = across[b].in_columns(run).row(0);
    for (Index i = 0; i < rows; ++i) {
      if (i % 4 == 0)
        multiply<false>(coefficients[b].in_columns({i, std::min<Index>(4, rows - i)}).transposed(),
                        part, fitted);
      const T *row = values[b].row(i) + run.first, *model = fitted.row(i % 4),
              divisor = unit ? unit(b, i) : 1;
      T* target = out[b].row(i) + run.first;
      each_vector<T>(run.count, [=](auto at) {
        Vector<T> value = at.read(row) / divisor;
        if (divisors) value /= at.read(divisors);
        at.write(target, at_most(magnitude<T>(value - load(model + at.first)), splat<T>(1e20)));
      });
    }
  });
}
