// The kernels of `_foreground.py`. They work row by row, with no picture of floats in between.
#pragma once

#include <functional>

#include "arguments.h"

using Byte = std::uint8_t;
constexpr int kVotesAtLimit = 5, kMostVotes = 10;
constexpr Index kWidestVote = 2;  // a radius at which the votes still fit in a byte
constexpr int kAtOnce = 4;        // vectors

// Repeat each cell's value `side` times. The line has room for a cell and a vector more.
template <class T>
void enlarge(T* __restrict line, const T* __restrict cells, Index count, Index side) {
  if (side == 1) return void(std::copy_n(cells, count, line));
  if (side == 2) {
    for (Index j = 0; j < count; ++j) line[2 * j] = line[2 * j + 1] = cells[j];
    return;
  }
  for (Index k = 0; k < side; k += kLanes<T>) {
    const Index first = std::min(k, std::max<Index>(side - kLanes<T>, 0));
    for (Index j = 0; j < count; ++j) store(line + j * side + first, splat(cells[j]));
  }
}

// Put a row's channels on lines of their own.
template <class T, class Stored>
void split_channels(const Stored* __restrict pixels, Index width, const Matrix<T>& lines) {
  if (lines.rows == 3) {  // with the number known, the compiler shuffles whole vectors
    T* __restrict red = lines.row(0), * __restrict green = lines.row(1), * __restrict blue = lines.row(2);
    for (Index j = 0; j < width; ++j)
      red[j] = pixels[3 * j], green[j] = pixels[3 * j + 1], blue[j] = pixels[3 * j + 2];
  } else if (lines.rows == 1) {
    std::copy_n(pixels, width, lines.data);
  } else {
    lines.in_columns({0, width}).fill([&](Index c, Index j) { return pixels[j * lines.rows + c]; });
  }
}

// The reverse.
template <class T, class Stored>
void join_channels(const Matrix<T>& lines, Index width, Stored* __restrict pixels) {
  if (lines.rows == 3) {
    const T *__restrict red = lines.row(0), *__restrict green = lines.row(1),
            *__restrict blue = lines.row(2);
    for (Index j = 0; j < width; ++j)
      pixels[3 * j] = red[j], pixels[3 * j + 1] = green[j], pixels[3 * j + 2] = blue[j];
  } else {
    Matrix<Stored>{pixels, lines.rows, width, 1, lines.rows}.fill(lines);
  }
}

inline Block<Byte> byte_lines(Index count, Index width) {
  return Block<Byte>(count, width + kAtOnce * kLanes<Byte>);
}

template <class Combine>
void combine_lines(const Byte* const* lines, Index count, Index width, Byte* out, Combine combine) {
  constexpr Index kStep = kLanes<Byte>;
  for (Index j = 0; j < width; j += kAtOnce * kStep) {
    Vector<Byte> totals[kAtOnce];
    for (int v = 0; v < kAtOnce; ++v) totals[v] = load(lines[0] + j + v * kStep);
    for (Index k = 1; k < count; ++k)
      for (int v = 0; v < kAtOnce; ++v)
        totals[v] = combine(totals[v], load(lines[k] + j + v * kStep));
    for (int v = 0; v < kAtOnce; ++v) store(out + j + v * kStep, totals[v]);
  }
}

// Combine each square of side 2·radius + 1, with the border repeated outward. Like `source`, the
// function that is returned writes row i to one of `byte_lines`, and is asked for the rows in
// order.
template <class Source, class Combine>
auto sweep(Source& source, Index height, Index width, Index radius, Combine combine) {
  const Index span = 2 * radius + 1;
  return [=, &source, ring = byte_lines(span, width), line = byte_lines(1, width + span),
          window = std::vector<const Byte*>(),
          shifted = std::vector<const Byte*>(span)](Index i, Byte* out) mutable {
    for (Index k = i ? i + radius : 0; k <= i + radius; ++k) {
      if (k < height) source(k, ring.row(k % span));
      window.insert(window.end(), k ? 1 : radius + 1,
                    k < height ? ring.row(k % span) : window.back());
    }
    Byte* const middle = line.data + radius;
    combine_lines(&window[i], span, width, middle, combine);
    for (Index k = 0; k < radius; ++k)
      line.data[k] = middle[0], middle[width + k] = middle[width - 1];
    for (Index k = 0; k < span; ++k) shifted[k] = line.data + k;
    combine_lines(shifted.data(), span, width, out, combine);
  };
}

// Turn one frame's votes into its mask, in place.
inline void count_votes(Byte* votes, Index height, Index width, Index radius, Index closing) {
  using Bytes = Vector<Byte>;
  const Bytes needed = splat(Byte(kVotesAtLimit * (2 * radius + 1) * (2 * radius + 1)));
  auto cast = [=](Index i, Byte* out) { std::copy_n(votes + i * width, width, out); };
  auto sums = sweep(cast, height, width, radius, std::plus<Bytes>());
  auto flags = [&, width, needed](Index i, Byte* out) {
    sums(i, out);
    for (Index j = 0, end = width; j < end; j += kLanes<Byte>)
      store(out + j, Bytes(load(out + j) > needed) & 1);
  };
  auto dilated = sweep(flags, height, width, closing, std::bit_or<Bytes>());
  auto closed = sweep(dilated, height, width, closing, std::bit_and<Bytes>());
  const Block<Byte> line = byte_lines(1, width);
  for (Index i = 0; i < height; ++i) {
    closed(i, line.data);
    std::copy_n(line.data, width, votes + i * width);
  }
}

using Shape = std::vector<Index>;

template <class T>
const T* entry(const Tensor& x, Index offset) {
  return static_cast<const T*>(x.data) + offset;
}

// One row of one frame's background.
template <class T>
struct Row {
  const T *unlit, *lit, *gains;
  Index plane;
  Matrix<T> drift;

  template <class Place>
  Vector<T> at(Index c, Place place) const {
    return place.read(unlit + c * plane) + gains[c] * place.read(lit + c * plane) +
           load(drift.row(c) + place.first);
  }
};

template <class T>
struct Backgrounds {
  Tensor unlit, lit, gains, images, strengths;
  Index side, count, channels, height, width, rank, rows, columns;

  explicit Backgrounds(Arguments& args) {
    require(args.unpack() == 6, "expected the parts of backgrounds");
    for (Tensor* part : {&unlit, &lit, &gains, &images, &strengths}) *part = args.contiguous<T>();
    side = args.integer();
    require(lit.shape.size() == 3 && strengths.shape.size() == 2, "expected a scene and strengths");
    require(side > 0 && side < 1 << 20, "the side is out of range");
    count = strengths.shape[0], rank = strengths.shape[1];
    channels = lit.shape[0], height = lit.shape[1], width = lit.shape[2];
    rows = ceil_divide(height, side), columns = ceil_divide(width, side);
    require(unlit.shape == lit.shape && gains.shape == Shape{count, channels} &&
                images.shape == Shape{rank, channels, rows, columns},
            "the parts of the backgrounds do not fit each other");
  }

  Block<T> lines(Index number) const { return Block<T>(number, (columns + 1) * side + kLanes<T>); }

  // Row r of each of a tensor's pictures of cells.
  Matrix<const T> cells(const Tensor& x, Index r) const {
    return {entry<T>(x, r * columns), product_of(x.shape) / (rows * columns), columns,
            rows * columns};
  }

  // Do visit(t, first pixel, background) for each frame's rows in row r of the cells. All frames
  // meet those rows of the scene while they are in the cache.
  template <class Visit>
  void each_row(Index r, Visit visit) const {
    const Block<T> variations(cells(images, r)), mixed(1, columns), drift = lines(channels);
    for (Index t = 0; t < count; ++t) {
      for (Index c = 0; c < channels; ++c) {
        mix(variations.row(c), channels * variations.row_stride, entry<T>(strengths, t * rank),
            rank, columns, mixed.data);
        enlarge(drift.row(c), mixed.data, columns, side);
      }
      for (Index i = r * side; i < std::min(height, (r + 1) * side); ++i)
        visit(t, (t * height + i) * width,
              Row<T>{entry<T>(unlit, i * width), entry<T>(lit, i * width),
                     entry<T>(gains, t * channels), height * width, drift});
    }
  }

  // A sum of so many of a block's lines.
  static void mix(const T* lines, Index stride, const T* weights, Index number, Index length,
                  T* out) {
    for (Index j = 0; j < length; j += 2 * kLanes<T>) {
      Vector<T> one = {}, other = {};
      for (Index k = 0; k < number; ++k) {
        one += weights[k] * load(lines + k * stride + j);
        other += weights[k] * load(lines + k * stride + j + kLanes<T>);
      }
      store(out + j, one), store(out + j + kLanes<T>, other);
    }
  }
};

template <class T>
void draw_backgrounds(Arguments& args) {
  const Backgrounds<T> parts(args);
  const bool as_bytes = args.integer();
  const Index channels = parts.channels, width = parts.width;
  const Shape shape = {parts.count, parts.height, width, channels};
  void* const out = args.output(shape, as_bytes ? torch.byte : parts.lit.dtype).data;
  args.run(parts.rows, product_of(shape), [&](Index r) {
    const Block<Byte> bytes(channels, width);
    const Block<T> drawn = parts.lines(channels);
    parts.each_row(r, [&](Index, Index first, const Row<T>& row) {
      for (Index c = 0; c < channels; ++c)
        each_vector<T>(width, [&](auto at) { store(drawn.row(c) + at.first, row.at(c, at)); });
      if (!as_bytes) return join_channels(drawn, width, static_cast<T*>(out) + first * channels);
      for (Index c = 0; c < channels; ++c) {
        T* const line = drawn.row(c);
        for (Index j = 0; j < width; j += kLanes<T>) {
          const Vector<T> value = at_most(load(line + j) + T(0.5), splat<T>(255));
          store(line + j, value > 0 ? value : Vector<T>{});
        }
        std::copy_n(line, width, bytes.row(c));
      }
      join_channels(bytes, width, static_cast<Byte*>(out) + first * channels);
    });
  });
}

enum { kBrightness, kColour, kLighter, kDarker, kLeastColour, kLimits };

// Replace the first line of a row's values by their votes, given the limits' reciprocals.
template <class T, Index known>
void vote(Matrix<T> values, Row<T> background, Matrix<T> hue, Matrix<T> limits, Index width,
          T unrest) {
  const Index channels = known ? known : values.rows;
  const T share = T(1) / channels, calm = 1 / unrest;
  each_vector<T>(width, [&](auto at) __attribute__((always_inline)) {
    const Index j = at.first;
    auto get = [&](const Matrix<T>& lines, Index k) {
      return load(lines.data + k * lines.row_stride + j);
    };
    Vector<T> change = {}, colour = {};
    auto residual = [&](Index c) { return get(values, c) - background.at(c, at); };
    for (Index c = 0; c < channels; ++c) change += residual(c);
    change *= share;
    const Vector<T> scale = at_most(calm * get(limits, kColour), get(limits, kLeastColour));
    for (Index c = 0; channels > 1 && c < channels; ++c) {
      const Vector<T> rest = (residual(c) - get(hue, c) * change) * scale;
      colour += rest * rest;
    }
    change *= at_most(calm * get(limits, kBrightness),
                      change < 0 ? get(limits, kDarker) : get(limits, kLighter));
    const Vector<T> found =
        T(kVotesAtLimit) * square_root<T>(change * change + share * colour) + T(0.5);
    store(values.data + j, found < T(kMostVotes) ? found : splat<T>(kMostVotes));
  });
}

template <class T>
void foreground(Arguments& args) {
  const Backgrounds<T> parts(args);
  const Index count = parts.count, channels = parts.channels, height = parts.height,
              width = parts.width, plane = height * width;
  require(args.unpack() == 1 + kLimits, "expected the limits");
  const Tensor hue = args.contiguous<T>();
  std::vector<Tensor> limits;
  for (int k = 0; k < kLimits; ++k) limits.push_back(args.contiguous<T>());
  const Tensor unrest = args.contiguous<T>(), frames = args.contiguous();
  const Index radius = args.integer(), closing = args.integer();
  if (frames.dtype != torch.byte && frames.dtype != hue.dtype) throw Declined();
  bool fit = frames.shape == Shape{count, height, width, channels} &&
             unrest.shape == Shape{count} &&
             hue.shape == Shape{channels, parts.rows, parts.columns};
  for (const Tensor& limit : limits) fit = fit && limit.shape == Shape{parts.rows, parts.columns};
  require(fit, "the frames or the limits do not fit the backgrounds");
  require(std::min(radius, closing) >= 0 && closing < 1 << 10, "a radius is out of range");
  if (radius > kWidestVote) throw Declined();

  Byte* const masks = reinterpret_cast<Byte*>(args.output<Flag>({count, height, width}));
  const auto vote_row = channels == 3 ? vote<T, 3> : channels == 1 ? vote<T, 1> : vote<T, 0>;
  args.run(parts.rows, count * plane, [&](Index r) {
    const Block<T> values = parts.lines(channels), hues = parts.lines(channels),
                   bounds = parts.lines(kLimits);
    for (Index c = 0; c < channels; ++c)
      enlarge(hues.row(c), parts.cells(hue, r).row(c), parts.columns, parts.side);
    for (int k = 0; k < kLimits; ++k) {
      const T* limit = parts.cells(limits[k], r).data;
      std::transform(limit, limit + parts.columns, values.data, [](T size) { return 1 / size; });
      enlarge(bounds.row(k), values.data, parts.columns, parts.side);
    }
    parts.each_row(r, [&](Index t, Index first, const Row<T>& background) {
      if (frames.dtype == torch.byte) {
        split_channels(entry<Byte>(frames, first * channels), width, values);
      } else {
        split_channels(entry<T>(frames, first * channels), width, values);
      }
      vote_row(values, background, hues, bounds, width, *entry<T>(unrest, t));
      std::copy_n(values.data, width, masks + first);
    });
  });
  args.run(count, count * plane,
           [&](Index t) { count_votes(masks + t * plane, height, width, radius, closing); });
}
