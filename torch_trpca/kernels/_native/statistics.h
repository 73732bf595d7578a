// The kernels of `_statistics.py` and `_scales.py`: order statistics, without sorting.
#pragma once

#include <cstdlib>
#include <numeric>

#include "arguments.h"

// Rows' entries as integers in the same order. NaN counts as the greatest, as in torch's sort.
// Short rows lie `side_by_side`, one in each lane. A long one has all lanes, which then agree.
template <class T, bool side_by_side>
class Ordered {
 public:
  static constexpr Index kRows = side_by_side ? kLanes<T> : 1;
  Mask<T> counts;  // of valid entries

  explicit Ordered(Index length)
      : length_(length),
        vectors_(side_by_side ? length : ceil_divide(length, kLanes<T>)),
        keys_(1, vectors_ * kLanes<T>, false) {}

  void read(Index lane, const T* values, const Flag* valid) {
    Key* keys = keys_.data + lane;
    each_vector<T>(length_, [=](auto at) {
      const Vector<T> value = at.read(values);
      const Mask<T> key =
          at.where(valid) ? (value == value ? flipped(Mask<T>(value)) : kAbsent - 1) : kAbsent;
      if (!side_by_side) return store(keys + at.first, key);
#pragma GCC unroll 16
      for (Index k = 0; k < at.count; ++k) keys[(at.first + k) * kLanes<T>] = key[k];
    });
  }

  // To be called once the rows are read.
  void survey() {
    counts = count_where([](Mask<T> key) { return key < kAbsent; });
    high_ = greatest_under(splat(kAbsent - 1));
    low_ = splat(kAbsent);
    each_key([&](Mask<T> key) { low_ = at_most(low_, key); });
    for (Index k = 0; !side_by_side && k < kLanes<T>; ++k) low_ = at_most(low_, splat(low_[k]));
  }

  // The entry that has `position` others before it. Bisects until a bound falls just above it.
  Vector<T> at(Mask<T> position) const {
    Mask<T> low = at_most(low_, high_), high = high_;
    while (sum(low < high)) {
      const Mask<T> middle = (low >> 1) + (high >> 1) + (low & high & 1);
      const Mask<T> reached = Key(vectors_ * kLanes<T> / kRows) -
                              count_where([=](Mask<T> key) { return key > middle; });
      high = reached > position ? middle : high;
      low = reached == position + 1 ? middle : reached > position ? low : at_most(middle + 1, high);
    }
    return Vector<T>(flipped(greatest_under(high)));
  }

  // The mean of so many of the least entries.
  Vector<T> mean_of_least(Mask<T> number) const {
    const Vector<T> bound = at(number - 1);
    Vector<T> total = {};
    each_key([&](Mask<T> key) {
      total += Vector<T>(flipped(key)) < bound ? Vector<T>(flipped(key)) : 0;
    });
    const Mask<T> ties =
        number - count_where([=](Mask<T> key) { return Vector<T>(flipped(key)) < bound; });
    return (in_each_row(total) + __builtin_convertvector(ties, Vector<T>) * bound) /
           __builtin_convertvector(number, Vector<T>);
  }

 private:
  using Key = Bits<T>;
  static constexpr Key kAbsent = std::numeric_limits<Key>::max();

  static Mask<T> flipped(Mask<T> bits) { return bits < 0 ? bits ^ kAbsent : bits; }
  template <class V>
  static V in_each_row(V totals) {
    return side_by_side ? totals : V{} + sum(totals);
  }
  template <class Visit>
  void each_key(Visit visit) const {
#pragma GCC unroll 4
    for (const Key *key = keys_.data, *end = key + keys_.columns; key < end; key += kLanes<T>)
      visit(load(key));
  }
  template <class Test>
  Mask<T> count_where(Test test) const {
    Mask<T> count = {};
    each_key([&](Mask<T> key) { count -= test(key); });
    return in_each_row(count);
  }
  Mask<T> greatest_under(Mask<T> bound) const {
    Mask<T> greatest = splat<Key>(-kAbsent);
    each_key([&](Mask<T> key) { greatest = at_least(greatest, key > bound ? -kAbsent : key); });
    for (Index k = 0; !side_by_side && k < kLanes<T>; ++k)
      greatest = at_least(greatest, splat(greatest[k]));
    return greatest;
  }

  Index length_, vectors_;
  Block<Key> keys_;
  Mask<T> low_, high_;
};

// The axes of a tensor of up to three, whose last is reduced.
inline const char* axes_of_rows(Arguments& args) {
  const Index order = args.next_order();
  if (order < 2 || order > 3) throw Declined();
  return order == 2 ? "bn" : "bdn";
}

// For each row, the entry that has position(b, i, count) before it, or the mean up to that one.
// `finish` is given that, or infinity if no entry is valid.
template <bool averages, class T, class Position, class Finish>
void reduce_rows(Arguments& args, const Batch<T>& values, const Batch<Flag>& valid,
                 Position position, Finish finish) {
  const auto out = args.output<T>(args['d'] ? "bd" : "b");
  const Index rows = out.shape[1], length = args['n'], total = args['b'] * rows;
  if (length > std::numeric_limits<std::int32_t>::max() / 2) throw Declined();
  auto reduce = [&](auto side_by_side) {
    using Group = Ordered<T, decltype(side_by_side)::value>;
    const Runs bands(total, 8 * Group::kRows, Group::kRows);
    args.run(bands.count, 4 * total * length, [&](Index task) {
      Group group(length);
      for (Index first = bands[task].first, end = first + bands[task].count; first < end;
           first += Group::kRows) {
        auto row = [&](Index lane) {
          return std::div(std::min(first + lane % Group::kRows, end - 1), rows);
        };
        for (Index lane = 0; lane < Group::kRows; ++lane) {
          const auto place = row(lane);
          group.read(lane, &values(place.quot, place.rem),
                     valid ? &valid(place.quot, place.rem) : nullptr);
        }
        group.survey();
        Mask<T> places = {};
        for (Index lane = 0; lane < kLanes<T>; ++lane) {
          const double count = group.counts[lane],
                       wanted = position(row(lane).quot, row(lane).rem, count);
          places[lane] = wanted > 0 ? Bits<T>(std::min(wanted, count - 1)) : 0;
        }
        const Vector<T> found = averages ? group.mean_of_least(places + 1) : group.at(places);
        for (Index lane = 0; lane < std::min(Group::kRows, end - first); ++lane)
          out.data[first + lane] = finish(group.counts[lane] ? found[lane] : kInfinity<T>);
      }
    });
  };
  total >= kLanes<T>&& length <= 512 ? reduce(std::true_type()) : reduce(std::false_type());
}

template <class T>
void quantile(Arguments& args) {
  const std::string axes = axes_of_rows(args);
  const auto values = args.rows<T>(axes);
  const double share = args.number();
  reduce_rows<false>(
      args, values, args.rows<Flag>("?" + axes),
      [&](Index, Index, double count) { return share * (count - 1); },
      [](T found) { return found; });
}

template <class T>
void low_quantile(Arguments& args) {
  const std::string axes = axes_of_rows(args);
  const auto values = args.rows<T>(axes);
  const auto valid = args.rows<Flag>("?" + axes);
  const double share = args.number(), divisor = args.number();
  const bool shared = args.has_number();
  const double common = shared ? args.number() : 0;
  const auto skipped = shared ? Batch<T>() : args.batch<T>(axes.substr(0, axes.size() - 1));
  auto position = [&](Index b, Index i, double count) {
    return (share + (1 - share) * (shared ? common : skipped(b, i))) * count + 1e-9;
  };
  reduce_rows<false>(args, values, valid, position,
                     [&](T found) { return std::isfinite(found) ? found / T(divisor) : 0; });
}

template <class T>
void low_mean_of(Arguments& args, const Batch<T>& values, const Batch<Flag>& valid, double share,
                 double divisor) {
  reduce_rows<true>(
      args, values, valid,
      [&](Index, Index, double count) { return std::floor(share * count) - 1; },
      [&](T found) { return std::isfinite(found) ? found / T(divisor) : 0; });
}

template <class T>
void low_mean(Arguments& args) {
  const std::string axes = axes_of_rows(args);
  const auto values = args.rows<T>(axes);
  const auto valid = args.rows<Flag>("?" + axes);
  const double share = args.number(), divisor = args.number();
  low_mean_of(args, values, valid, share, divisor);
}

// Runs of which each gives one entry, as `pooling_stride` has them.
inline Runs pooling(Index count, Index limit) {
  Index stride = ceil_divide(count, limit);
  while (std::gcd(stride, count) > 1) ++stride;
  return Runs(count, stride, stride);
}

inline void pooled(Arguments& args) {
  std::vector<Tensor> parts;
  std::vector<Runs> samples;  // one entry from each run
  for (Index count = args.unpack(); count--;) parts.push_back(args.tensor());
  const Index limit = args.integer();
  require(limit > 0 && !parts.empty(), "nothing to pool");
  Index total = 0;
  for (const Tensor& part : parts) {
    require(!part.shape.empty() && part.shape[0] == parts[0].shape[0], "the parts' batches differ");
    if (part.dtype != parts[0].dtype) throw Declined();
    samples.push_back(pooling(product_of(part.shape) / part.shape[0], limit));
    total += samples.back().count;
  }
  void* memory = args.output({parts[0].shape[0], total}, parts[0].dtype).data;
  args.with_item(parts[0], [&](auto item) {
    args.run(parts[0].shape[0], 8 * total * parts[0].shape[0], [&](Index b) {
      auto* out = static_cast<decltype(item)*>(memory) + b * total;
      for (size_t p = 0; p < parts.size(); ++p) {
        const Tensor& x = parts[p];
        const Index last = x.shape.size() - 1, length = last ? x.shape[last] : 1,
                    step = x.strides[last];
        for (Index place = 0; place < samples[p].length;) {
          const auto* row = static_cast<decltype(item)*>(x.data) + b * x.strides[0];
          Index j = place % length;
          for (Index axis = last - 1, rest = place / length; axis > 0; rest /= x.shape[axis--])
            row += rest % x.shape[axis] * x.strides[axis];
          for (; j < length; j += samples[p].size, place += samples[p].size) *out++ = row[j * step];
        }
      }
    });
  });
}

template <class T>
void typical_magnitude(Arguments& args) {
  constexpr Index kLimit = 1024;
  std::vector<Tensor> blocks;
  std::vector<Runs> samples;
  for (Index count = args.unpack(); count--;) {
    const Tensor& x = blocks.emplace_back(args.contiguous<T>());
    require(!x.shape.empty() && x.shape[0] == blocks[0].shape[0], "the blocks' batches differ");
    samples.push_back(pooling(product_of(x.shape) / x.shape[0], kLimit));
    args['n'] += samples.back().count;
    if (samples.back().length > 1 << 18) throw Declined();  // torch's maximum has all the threads
  }
  args['b'] = blocks[0].shape[0];
  const auto typical = args.output<T>("b"), largest = args.output<T>("b");
  const Index length = args['n'];
  args.run(args['b'], 16 * args['b'] * length, [&](Index b) {
    std::vector<T> sizes;
    std::vector<Flag> nonzero;
    Vector<T> most = {};
    Mask<T> unordered = {};
    for (size_t k = 0; k < blocks.size(); ++k) {
      const T* x = static_cast<T*>(blocks[k].data) + b * samples[k].length;
      each_vector<T>(samples[k].length, [&](auto at) {
        const Vector<T> size = magnitude<T>(at.read(x));
        most = at_least(most, size), unordered |= size != size;
      });
      for (Index j = 0; j < samples[k].length; j += samples[k].size)
        nonzero.push_back(sizes.emplace_back(std::abs(x[j])) > 0);
    }
    largest(b) = sum(unordered) ? NAN : 0;
    for (Index k = 0; k < kLanes<T>; ++k) largest(b) = at_least(largest(b), T(most[k]));
    Ordered<T, false> ordered(length);
    ordered.read(0, sizes.data(), nonzero.data());
    ordered.survey();
    const Index count = ordered.counts[0];
    const T low = count ? ordered.at(splat(Bits<T>(0.2 * (count - 1))))[0] : kInfinity<T>;
    typical(b) = at_most(largest(b), low) > 0 ? at_most(largest(b), low) : 1;
  });
}

template <class T>
void rectangle_moments(Arguments& args) {
  const auto matrices = args.batch<T>("bmn");
  const auto rectangles = args.output<double>("b"), chances = args.output<double>("b"),
             totals = args.output<double>("b");
  args.run(args['b'], 4 * args['b'] * args['m'] * args['n'], [&](Index b) {
    const Block<T> wide(matrices[b].rows < matrices[b].columns ? matrices[b]
                                                               : matrices[b].transposed());
    const Block<double> gram(wide.rows, wide.rows), columns(column_squares(wide));
    double products = 0, rows = 0, total = 0, fourth = 0;
    for (Index i = 0; i < wide.rows; i += 4) {
      const Range band = {i, std::min<Index>(4, wide.rows - i)};
      add_dots(wide.in_rows(band), wide.in_rows({0, i + band.count}), gram.in_rows(band));
    }
    for (Index i = 0; i < wide.rows; ++i) {
      Vector<T> powers = {};
      for (Index j = 0; j < wide.columns; j += kLanes<T>) {
        const Vector<T> square = load(wide.row(i) + j) * load(wide.row(i) + j);
        powers += square * square;
      }
      products += 2 * square_sum(gram.row(i), i), fourth += sum(powers);
      rows += gram(i, i) * gram(i, i), total += gram(i, i);
    }
    rectangles(b) = products - (square_sum(columns) - fourth);
    chances(b) = 2 * rows * square_sum(columns) / at_least(total * total, 1e-100);
    totals(b) = total;
  });
}
