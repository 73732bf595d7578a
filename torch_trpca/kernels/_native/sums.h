// The kernels of `_weighing.py`. None but the first stores the weights.
#pragma once

#include "fibers.h"
#include "weights.h"

// Do task(member, run) for each run of columns.
template <class T, class Task>
void each_run_of_columns(Arguments& args, const Regression<T>& all, Task task) {
  const Runs runs = column_runs(all.columns);
  args.run(all.members * runs.count, all.entries(),
           [&](Index k) { task(Member<T>{all, k / runs.count}, runs[k % runs.count]); });
}

// Bands of rows to share among threads. What is found for a row must not depend on its band.
inline Runs bands_of(Index rows, Index members = 1) {
  return Runs(rows, std::min<Index>(ceil_divide(rows, ceil_divide(thread_count, members)), 256), 4);
}

template <class T>
void weigh_rows(Arguments& args) {
  const Regression<T> all(args);
  const auto weights = args.output<T>("bdn"), influence = args.output<T>("bdn");
  each_run_of_columns(args, all, [&](const Member<T>& member, Range run) {
    Weigher<T> weigher(member, run);
    weigher.each({0, all.rows}, [&](Range tile) {
      weights[member.b].in_rows(tile).in_columns(run).assign(weigher.weights);
      influence[member.b].in_rows(tile).in_columns(run).assign(weigher.influence);
    });
  });
}

template <class T>
void scale_row(T* row, Index count, T factor) {
  for (Index j = 0; j < count; j += kLanes<T>) store(row + j, load(row + j) * factor);
}

template <class T>
void row_sums(Arguments& args) {
  const Regression<T> all(args);
  const auto on_weights = args.batch<T>("?bkn"), on_psi = args.batch<T>("bmn");
  const auto weighted = args.output_if<T>(bool(on_weights), "bkd");
  const auto psi_sums = args.output<T>("bmd"), squares = args.output<T>("b1d");
  const Index first = args['k'], second = args['m'];
  const Runs runs = column_runs(all.columns), bands = bands_of(all.rows, all.members);
  args.run(all.members * bands.count, all.entries(), [&](Index task) {
    const Member<T> member = {all, task / bands.count};
    const Index b = member.b;
    const Range band = bands[task % bands.count];
    const Block<double> of_weights(band.count, first), of_psi(band.count, second + 1);
    for (Index r = 0; r < runs.count; ++r) {
      Weigher<T> weigher(member, runs[r]);
      const Block<T> upper(on_weights ? on_weights[b].in_columns(runs[r]) : Matrix<T>()),
          lower(on_psi[b].in_columns(runs[r]));
      weigher.each(band, [&](Range tile) {
        tile.first -= band.first;
        add_dots(weigher.weights, upper, of_weights.in_rows(tile));
        add_dots(weigher.influence, lower, of_psi.in_rows(tile));
        for (Index a = 0; a < tile.count; ++a)
          of_psi(tile.first + a, second) += square_sum(weigher.influence, a);
      });
    }
    auto width = [&](Index i) { return double(member.width(band.first + i)); };
    if (on_weights) weighted[b].in_columns(band).assign(of_weights.transposed());
    psi_sums[b].in_columns(band).fill([&](Index k, Index i) { return of_psi(i, k) * width(i); });
    squares[b].in_columns(band).fill(
        [&](Index, Index i) { return of_psi(i, second) * width(i) * width(i); });
  });
}

template <class T>
void column_sums(Arguments& args) {
  const Regression<T> all(args);
  const auto on_weights = args.batch<T>("?bkd"), on_psi = args.batch<T>("bmd");
  const auto weighted = args.output_if<T>(bool(on_weights), "bkn");
  const auto psi_sums = args.output<T>("bmn"), squares = args.output<T>("b1n");
  const Index first = args['k'], second = args['m'];
  each_run_of_columns(args, all, [&](const Member<T>& member, Range run) {
    const Index b = member.b;
    Weigher<T> weigher(member, run);
    const Block<T> of_weights(first, run.count), of_psi(second, run.count),
        of_squares(1, run.count);
    weigher.each({0, all.rows}, [&](Range tile) {
      for (Index a = 0; a < tile.count; ++a) {
        T* psi = weigher.influence.row(a);
        scale_row(psi, run.count, member.width(tile.first + a));
        multiply_entries<true>(psi, psi, of_squares.data, run.count);
      }
      if (on_weights) multiply<true>(on_weights[b].in_columns(tile), weigher.weights, of_weights);
      multiply<true>(on_psi[b].in_columns(tile), weigher.influence, of_psi);
    });
    if (on_weights) weighted[b].in_columns(run).assign(of_weights);
    psi_sums[b].in_columns(run).assign(of_psi);
    squares[b].in_columns(run).assign(of_squares);
  });
}

// The backward pass of both sums, as `_gradients` calls it.
template <class T>
void weighing_gradient(Arguments& args) {
  const Regression<T> all(args);
  const auto weights_left = args.batch<T>("?bkd"), weights_right = args.batch<T>("?bkn");
  const auto psi_left = args.batch<T>("bmd"), psi_right = args.batch<T>("bmn");
  const auto squares_left = args.batch<T>("b1d"), squares_right = args.batch<T>("b1n");
  require(!weights_left == !weights_right, "the weights' adjoint needs two factors");
  const Runs runs = column_runs(all.columns);
  const Index size = all.unknowns, extent = args['q'] = size + 2;
  const auto in_values = args.output<T>("bdn"), in_columns = args.output<T>("bqn");
  T* in_rows = args.output<T>({all.members, runs.count, extent, all.rows});
  each_run_of_columns(args, all, [&](const Member<T>& member, Range run) {
    const Index b = member.b;
    auto part = [&](const Batch<T>& right) {
      return Block<T>(right ? right[b].in_columns(run) : Matrix<T>());
    };
    const Block<T> design = part(all.design), of_weights = part(weights_right),
                   of_psi = part(psi_right), of_squares = part(squares_right);
    const Block<T> across_and_trust = member.column_factors(run), columns(extent, run.count);
    const Block<T> fitted(4, run.count), weights(4, run.count),
        psi_adjoints(4, run.count);  // the last two's adjoints
    const Block<double> rows(all.rows, extent);
    for (Index first = 0; first < all.rows; first += 4) {
      const Range tile = {first, std::min<Index>(4, all.rows - first)};
      const Matrix<T> coefficients = member.coefficients.in_columns(tile);
      multiply<false>(coefficients.transposed(), design, fitted);
      multiply<false>(psi_left[b].in_columns(tile).transposed(), of_psi, psi_adjoints);
      if (weights_left)
        multiply<false>(weights_left[b].in_columns(tile).transposed(), of_weights, weights);
      for (Index a = 0, i = first; a < tile.count; ++a, ++i) {
        const T *values = all.values[b].in_columns(run).row(i), *across = across_and_trust.row(0),
                *trust = across_and_trust.row(1);
        const T *on_weight = weights.row(a), *on_psi = psi_adjoints.row(a),
                *on_square = of_squares.data;
        const Flag* observed = all.observed[b].in_columns(run).row(i);
        const T width = member.width(i), inverse = member.inverse(i), narrowness = 1 / width,
                twice = 2 * squares_left[b](0, i);
        T *model = fitted.row(a), *out = in_values[b].row(i) + run.first,
          *in_across = columns.row(size), *in_trust = columns.row(size + 1);
        Vector<T> in_unit = {}, in_width = {};
        with_loss(all.loss, [&](auto loss) {
          each_vector<T>(run.count, [=, &in_unit, &in_width](auto at) {
            const Index j = at.first;
            const Mask<T> seen = at.where(observed);
            const Vector<T> gain = load(across + j) * inverse, factor = seen ? load(trust + j) : 0;
            const Vector<T> scaled = seen ? at.read(values) * gain : 0;
            const auto [u, weight, slope] =
                weighed<decltype(loss)::value, T>(scaled - load(model + j) * narrowness);
            const Vector<T> psi = weight * u * width,
                            adjoint = load(on_psi + j) + twice * load(on_square + j) * factor * psi;
            const Vector<T> in_u =
                factor * (load(on_weight + j) * slope + adjoint * width * (weight + u * slope));
            const Vector<T> in_divisor = in_u != 0 ? -in_u * scaled : 0;  // in its logarithm
            at.write(out, in_u * gain);
            store(model + j, -in_u * narrowness);
            store(in_across + j, load(in_across + j) + in_divisor);
            store(in_trust + j,
                  load(in_trust + j) + (seen ? load(on_weight + j) * weight + adjoint * psi : 0));
            in_unit += in_divisor, in_width += adjoint * factor * psi - in_u * u;
          });
        });
        rows(i, size) = sum(in_unit), rows(i, size + 1) = sum(in_width) * narrowness;
      }
      add_dots(fitted.in_rows({0, tile.count}), design, rows.in_rows(tile));
      multiply<true>(coefficients, fitted, columns);
    }
    in_columns[b].in_columns(run).assign(columns);
    T* share = in_rows + (b * runs.count + run.first / runs.size) * extent * all.rows;
    Matrix<T>{share, extent, all.rows, all.rows}.assign(rows.transposed());
  });
}
