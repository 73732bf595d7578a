// The kernel of `_cur.py`: thresholding a sample, and projecting it back to a Tucker tensor.
#pragma once

#include <numeric>

#include "regression.h"

// onto (L + gain E), on some of a member's rows; `left` holds their coefficients.
template <class T, class Lookup>
Block<T> project_cleaned(const Member<T>& member, const Block<T>& design, const Block<T>& left,
                         const Block<T>& onto, T gain, Lookup index) {
  Block<T> out = product(Block<T>(dots(onto, left)), design), pushed(onto.rows, onto.columns);
  pushed.fill([&](Index k, Index i) { return onto(k, i) * gain * member.width(0); });
  const Runs runs = column_runs(design.columns);
  in_parallel(runs.count, left.columns * design.columns, [&](Index r) {
    Weigher<T> weigher(member, runs[r]);
    auto add = [&](Range tile) {
      multiply<true>(pushed.in_columns(tile), weigher.influence, out.in_columns(runs[r]));
    };
    weigher.each({0, left.columns}, add, index);
  });
  return out;
}

// Write one mode's new basis, and return its three measures.
template <class T>
std::array<T, 3> update_basis(const Member<T>& member, const Block<T>& design,
                              const std::vector<Index>& chosen, T gain, const Matrix<T>& out) {
  const Block<T> basis(member.coefficients), left = columns_at(basis, chosen);
  const Block<T> right = orthonormal(
      project_cleaned(member, design, left, left, gain, [&](Index i) { return chosen[i]; }));
  const Index rank = basis.rows, size = basis.columns;
  const Block<double> projected(size, rank), squares(1, size);
  const Runs runs = column_runs(design.columns), bands = bands_of(size);
  in_parallel(bands.count, size * design.columns, [&](Index task) {
    for (Index r = 0; r < runs.count; ++r) {
      Weigher<T> weigher(member, runs[r]);
      weigher.each(bands[task], [&](Range tile) {
        add_dots(weigher.influence, right.in_columns(runs[r]), projected.in_rows(tile));
        for (Index a = 0; a < tile.count; ++a)
          squares(0, tile.first + a) += square_sum(weigher.influence, a);
      });
    }
  });
  const Block<T> update(rank, size), spanned = product(Block<T>(dots(right, design)), basis);
  update.fill([&](Index k, Index i) { return projected(i, k) * gain; });
  spanned.fill([&](Index k, Index i) { return spanned(k, i) + update(k, i) * member.width(0); });
  out.assign(precise_product(Whitener(columns_at(spanned, chosen)).inverse, spanned));
  const Block<T> bounds = largest_entries(update, right);
  const double errors =
      std::sqrt(std::accumulate(squares.data, squares.data + size, 0.)) * member.width(0);
  return {T(errors / at_least(std::sqrt(square_sum(spanned)), 1e-30)),
          *std::max_element(bounds.data, bounds.data + size),
          T(std::sqrt(*std::max_element(squares.data, squares.data + size) / design.columns))};
}

// In a few of the subtensor's slices, the entries over those that the threshold keeps.
template <class T>
T shortfall(const Member<T>& member) {
  const Runs runs = column_runs(member.all.columns);
  std::vector<double> kept(runs.count);
  const Index step = ceil_divide(member.all.rows, 8), slices = ceil_divide(member.all.rows, step);
  in_parallel(runs.count, slices * member.all.columns, [&](Index r) {
    Weigher<T> weigher(member, runs[r]);
    auto count = [&](Range tile) {
      for (Index a = 0; a < tile.count; ++a) kept[r] += square_sum(weigher.weights, a);
    };
    weigher.each({0, slices}, count, [&](Index i) { return i * step; });
  });
  return T(slices * member.all.columns / std::accumulate(kept.begin(), kept.end(), 0.));
}

template <class T>
void cur_update(Arguments& args) {
  const Tucker<T> model(args);
  const Index order = model.bases.modes.size();
  Regression<T> shared;
  shared.loss = read_loss(args);
  shared.widths = args.batch<T>("b"), shared.unit = args.batch<T>("b");
  const auto gains = args.batch<T>("?b");
  const T most_gain = T(args.number());
  auto regression = [&](const Batch<T>& values) {
    Regression<T> all = shared;
    all.values = values, all.rows = values.shape[1], all.columns = values.shape[2];
    return all;
  };
  std::vector<std::vector<Index>> rows;
  std::vector<Fibers> fibers;
  std::vector<Regression<T>> samples;
  require(args.unpack() == order, "each mode needs rows");
  for (Index size : model.bases.sizes) rows.push_back(args.indices(size));
  require(args.unpack() == order, "each mode needs fibers");
  for (Index mode = 0; mode < order; ++mode) {
    fibers.push_back(read_fibers(args, model.bases.sizes));
    require(fibers[mode].mode == mode, "the fibers are not in the modes' order");
  }
  require(args.unpack() == order, "each mode needs its fibers' values");
  for (Index mode = 0; mode < order; ++mode) {
    args['d'] = model.bases.sizes[mode], args['n'] = fibers[mode].points.count;
    samples.push_back(regression(args.rows<T>("bdn")));
  }
  const Fibers across = {0, Points({rows.begin() + 1, rows.end()})};
  args['d'] = rows[0].size(), args['n'] = across.points.count;
  const Regression<T> subtensor = regression(args.rows<T>("bdn"));

  const auto residual = args.output<T>("b"), change = args.output<T>("b"),
             misfit = args.output<T>("b");
  T* cores = args.output<T>(model.core.shape);
  std::vector<Batch<T>> bases;
  for (Index mode = 0; mode < order; ++mode) {
    args['r'] = model.bases.ranks[mode], args['d'] = model.bases.sizes[mode];
    bases.push_back(args.output<T>("brd"));
  }
  args.run(args['b'], 4 * args['b'] * subtensor.rows * subtensor.columns, [&](Index b) {
    const Block<T> design(model.bases.ranks[0], subtensor.columns),
        left = columns_at(model.bases.modes[0][b], rows[0]);
    model.coefficients(across, b, design);
    const Member<T> middle = {subtensor, b, design, left};
    const T gain = gains ? gains(b) : std::min(shortfall(middle), most_gain);
    residual(b) = change(b) = misfit(b) = 0;
    for (Index mode = 0; mode < order; ++mode) {
      const Block<T> own(model.bases.ranks[mode], samples[mode].columns);
      model.coefficients(fibers[mode], b, own);
      const auto found = update_basis({samples[mode], b, own, model.bases.modes[mode][b]}, own,
                                      rows[mode], gain, bases[mode][b]);
      auto raise = [](T& most, T value) { most = value == value ? at_least(most, value) : value; };
      raise(residual(b), found[0]), raise(change(b), found[1]), raise(misfit(b), found[2]);
    }
    const Block<T> reduced = project_cleaned(middle, design, left, columns_at(bases[0][b], rows[0]),
                                             gain, [](Index i) { return i; });
    std::vector<T> core(reduced.rows * reduced.columns);
    Matrix<T>{core.data(), reduced.columns, reduced.rows, reduced.rows}.assign(
        reduced.transposed());
    for (Index mode = 1; mode < order; ++mode)
      core = contract_leading(std::move(core), columns_at(bases[mode][b], rows[mode]).transposed());
    std::copy(core.begin(), core.end(), cores + b * core.size());
  });
}
