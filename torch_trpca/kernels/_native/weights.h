// Weighing residuals, tile by tile: the losses of `_weights.py`, and the `Rows` they apply to.
#pragma once

#include "arguments.h"

enum class Loss { kBiweight, kHuber, kCorrentropy, kCutoff, kSmoothCutoff };

template <class T>
struct Weighed {
  Vector<T> residual;  // in widths, and bounded; the influence is this times the weight
  Vector<T> weight;
  Vector<T> slope;  // of the weight, in the residual
};

template <Loss loss, class T>
inline Weighed<T> weighed(Vector<T> u) {
  const Vector<T> one = splat<T>(1), zero = {};
  if constexpr (loss == Loss::kBiweight) {
    u = within(u, one);
    const Vector<T> root = one - u * u;
    return {u, root * root, -4 * root * u};
  } else if constexpr (loss == Loss::kHuber) {
    u = within(u, splat<T>(1e12));
    const Vector<T> weight = one / at_least(magnitude<T>(u), one);
    return {u, weight, weight < one ? -weight / u : zero};
  } else if constexpr (loss == Loss::kCorrentropy) {
    u = within(u, splat<T>(5.5));
    const Vector<T> weight = exponential<T>(-u * u);
    return {u, weight, -2 * u * weight};
  } else if constexpr (loss == Loss::kCutoff) {
    const Mask<T> inside = magnitude<T>(u) < one;
    return {inside ? u : zero, inside ? one : zero, zero};
  } else {
    u = within(u, splat<T>(16));
    const Vector<T> square = u * u, fourth = square * square,
                    weight = one / (one + fourth * fourth);
    return {u, weight, -8 * (fourth * square * u * weight) * weight};
  }
}

// Call `visit` with the loss as a constant that the compiler knows.
template <int k = 0, class Visit>
void with_loss(Loss loss, Visit visit) {
  if (loss == Loss(k)) return visit(std::integral_constant<Loss, Loss(k)>{});
  if constexpr (Loss(k) != Loss::kSmoothCutoff) with_loss<k + 1>(loss, visit);
}

inline Loss read_loss(Arguments& args) {
  constexpr std::array<std::string_view, 5> kNames = {"biweight", "huber", "correntropy", "cutoff",
                                                      "smooth_cutoff"};
  const auto found = std::find(kNames.begin(), kNames.end(), args.function_name());
  if (found == kNames.end()) throw Declined();
  return Loss(found - kNames.begin());
}

// The first three arguments of every regression: `Rows`, the design and the coefficients.
template <class T>
struct Regression {
  Batch<T> values, widths, unit, across, trust, design, coefficients;
  Batch<Flag> observed;
  Loss loss = Loss::kBiweight;
  Index members = 0, rows = 0, columns = 0, unknowns = 0;

  Regression() = default;
  explicit Regression(Arguments& args) {
    read_rows(args);
    design = args.batch<T>("bpn");
    coefficients = args.batch<T>("bpd");
    unknowns = args['p'];
  }
  void read_rows(Arguments& args) {
    require(args.unpack() == 7, "expected Rows");
    values = args.rows<T>("bdn");
    observed = args.rows<Flag>("?bdn");
    loss = read_loss(args);
    widths = args.batch<T>("bd");
    unit = args.batch<T>("?bd");
    across = args.batch<T>("?b1n");
    trust = args.batch<T>("?b1n");
    members = args['b'], rows = args['d'], columns = args['n'];
  }
  Index entries() const { return members * rows * columns; }
};

// One member's regression, with whatever a kernel has put in place of its design and the like.
template <class T>
struct Member {
  const Regression<T>& all;
  Index b;
  Matrix<T> design = all.design[b], coefficients = all.coefficients[b], trust = all.trust[b];

  T width(Index i) const { return all.widths(b, i); }
  // What takes a row's values to widths.
  T inverse(Index i) const {
    return std::min(1 / width(i) / (all.unit ? all.unit(b, i) : 1), std::numeric_limits<T>::max());
  }
  // Two rows: 1 / across, and the trust.
  Block<T> column_factors(Range run) const {
    Block<T> factors(2, run.count, false);
    std::fill_n(factors.row(0), run.count, 1);
    std::fill_n(factors.row(1), run.count, 1);
    if (all.across)
      factors.in_rows({0, 1}).fill(
          [&](Index, Index j) { return 1 / all.across[b](0, run.first + j); });
    if (trust) factors.in_rows({1, 1}).assign(trust.in_columns(run));
    return factors;
  }
};

// The weights and the influence in a run of columns, for a few rows at a time.
template <class T>
class Weigher {
 public:
  static constexpr Index kRows = 4;
  const Block<T> design;
  Block<T> weights, influence;  // their `rows` follow the tile

  Weigher(const Member<T>& member, Range run)
      : design(member.design.in_columns(run)),
        weights(kRows, run.count, false),
        influence(kRows, run.count, false),
        member_(member),
        run_(run),
        factors_(design.rows, kRows, false),
        columns_(member.column_factors(run)) {}

  // Weigh the rows `index(k)` for k in a range, and call `visit` with each tile's part of it.
  template <class Visit, class Lookup>
  void each(Range rows, Visit visit, Lookup index) {
    for (Index k = rows.first, end = k + rows.count; k < end; k += kRows) {
      const Index count = weights.rows = influence.rows = std::min(kRows, end - k);
      for (Index a = 0; a < kRows; ++a) tile_[a] = index(k + std::min(a, count - 1));
      with_loss(member_.all.loss, [&](auto loss) {
        member_.all.observed ? weigh<decltype(loss)::value, true>()
                             : weigh<decltype(loss)::value, false>();
      });
      visit(Range{k, count});
    }
  }
  template <class Visit>
  void each(Range rows, Visit visit) {
    each(rows, visit, [](Index i) { return i; });
  }

 private:
  template <Loss loss, bool masked>
  __attribute__((noinline)) void weigh() {
    const Regression<T>& all = member_.all;
    const T* values[kRows];
    const Flag* observed[kRows];
    T inverses[kRows];
    for (Index a = 0; a < kRows; ++a) {
      const T narrowness = 1 / member_.width(tile_[a]);
      for (Index k = 0; k < design.rows; ++k)
        factors_(k, a) = member_.coefficients(k, tile_[a]) * narrowness;
      values[a] = &all.values(member_.b, tile_[a]) + run_.first;
      observed[a] = masked ? &all.observed(member_.b, tile_[a]) + run_.first : nullptr;
      inverses[a] = member_.inverse(tile_[a]);
    }
    // At a high rank the product comes first, in wider tiles.
    const Index rank = design.rows > 8 ? 0 : design.rows, stride = design.row_stride;
    if (!rank) multiply<false>(factors_.transposed(), design, influence);
    const Index ahead = kRows * all.values.strides[1] * sizeof(T);
    const T *factors = factors_.data, *vectors = design.data, *columns = columns_.data;
    T *weight = weights.data, *influences = influence.data;
    each_vector<T>(run_.count, [&](auto at) __attribute__((always_inline)) {
      const Index j = at.first;
      Vector<T> fitted[kRows] = {};
#pragma GCC unroll 4
      for (Index a = 0; a < kRows; ++a)
        if (!rank) fitted[a] = load(influences + a * stride + j);
#pragma GCC unroll 1
      for (Index k = 0; k < rank; ++k)
#pragma GCC unroll 4
        for (Index a = 0; a < kRows; ++a)
          fitted[a] += factors[k * 2 * kLanes<T> + a] * load(vectors + k * stride + j);
      const Vector<T> across = load(columns + j), trust = load(columns + stride + j);
#pragma GCC unroll 4
      for (Index a = 0; a < kRows; ++a) {
        __builtin_prefetch(reinterpret_cast<void*>(reinterpret_cast<Index>(values[a] + j) + ahead));
        Vector<T> u = at.read(values[a]) * across * inverses[a] - fitted[a], factor = trust;
        if constexpr (masked) {
          const Mask<T> seen = at.flagged(observed[a]);
          u = seen ? u : 0, factor = seen ? factor : 0;
        }
        const Weighed<T> found = weighed<loss, T>(u);
        store(weight + a * stride + j, found.weight * factor);
        store(influences + a * stride + j, found.weight * factor * found.residual);
      }
    });
  }

  const Member<T>& member_;
  const Range run_;
  Block<T> factors_, columns_;  // the coefficients in widths, and `column_factors`
  Index tile_[kRows];
};
