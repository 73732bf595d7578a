// The kernels of `_weights.py` and `_correntropy.py` that compare a loss's candidate widths.
#pragma once

#include "arguments.h"

// The sums of two terms of (magnitude / width)², which is at most `farthest`², over valid entries.
template <class T, class Terms>
std::array<T, 2> moments(const T* row, const Flag* valid, Index length, T width, T farthest,
                         Terms terms) {
  Vector<T> first = {}, second = {};
  each_vector<T>(length, [&](auto at) {
    const Vector<T> scaled = at_most(at.read(row) / width, splat(farthest));
    const auto [a, b] = terms(scaled * scaled);
    const Mask<T> counted = at.where(valid);
    first += counted ? a : 0, second += counted ? b : 0;
  });
  return {sum(first), sum(second)};
}

// The least of a running value and the next, or NaN once either is.
template <class T>
T least_so_far(T least, T next) {
  return next == next ? at_most(least, next) : next;
}

template <class T>
T within_unit(T x) {
  return at_most(at_least(x, T(0)), T(1));
}

template <class T>
void efficient_widths(Arguments& args) {
  const auto residuals = args.rows<T>("bn");
  const auto valid = args.rows<Flag>("?bn");
  const auto widths = args.batch<T>("k");
  const T tolerance = T(args.number());
  const auto out = args.output<T>("b");
  const Index length = args['n'], count = args['k'];
  args.run(args['b'], args['b'] * length * count, [&](Index b) {
    std::vector<T> from_here_on(count);
    T least = kInfinity<T>;
    for (Index k = 0; k < count; ++k) {
      const auto [slope, square] = moments(
          &residuals(b), valid ? &valid(b) : nullptr, length, widths(k), T(1), [](Vector<T> u) {
            const Vector<T> root = 1 - u, weight = root * root;
            return std::array{root * (root - 4 * u), weight * weight * u};
          });
      const T ratio = widths(k) / at_least(slope / length, T(1e-4));
      from_here_on[k] = least = least_so_far(least, (square / length + T(1e-12)) * ratio * ratio);
    }
    out(b) = 0;
    for (T variance : from_here_on)
      out(b) += within_unit(T(1.5) - (variance / least - 1) / (tolerance - 1));
  });
}

template <class T>
void excluding_widths(Arguments& args) {
  const auto magnitudes = args.rows<T>("bn");
  const auto median = args.batch<T>("b"), multiples = args.batch<T>("k");
  const T slope = T(args.number()), farthest = T(args.number());
  const auto out = args.output<T>("b");
  const Index length = args['n'], count = args['k'];
  args.run(args['b'], args['b'] * length * count, [&](Index b) {
    T least = 1;
    out(b) = 0;
    for (Index k = 0; k < count && !(least == 0); ++k) {
      const auto [variance, growth] = moments(&magnitudes(b), nullptr, length,
                                              median(b) * multiples(k), farthest, [](Vector<T> u) {
                                                const Vector<T> term = exponential<T>(-u) * u;
                                                return std::array{u == u ? term : u, term * u};
                                              });
      const T passes = 2 * (slope - 2 * growth / at_least(variance, T(1e-6))) + T(0.5);
      out(b) += least = least_so_far(least, within_unit(passes));
    }
  });
}
