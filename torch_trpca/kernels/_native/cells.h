// The kernels of `_cells.py`.
#pragma once

#include "foreground.h"

// Frames of one shape, in bytes or in the kernel's own type, and the side of their cells.
template <class T>
struct Frames {
  std::vector<Tensor> all;
  Index side, count, height, width, channels, rows, columns;

  Frames(Arguments& args, PyObject* dtype) {
    for (Index k = count = args.unpack(); k--;) {
      const Tensor& frame = all.emplace_back(args.contiguous());
      if (frame.dtype != torch.byte && frame.dtype != dtype) throw Declined();
      require(frame.shape.size() == 3 && frame.shape == all[0].shape, "the frames' shapes differ");
    }
    side = args.integer();
    require(count > 0 && side > 0, "there is no frame, or the side is out of range");
    height = all[0].shape[0], width = all[0].shape[1], channels = all[0].shape[2];
    rows = ceil_divide(height, side), columns = ceil_divide(width, side);
  }

  // Call `visit` with a pointer to a row of a frame.
  template <class Visit>
  void with_row(Index t, Index i, Visit visit) const {
    const Index first = i * width * channels;
    all[t].dtype == torch.byte ? visit(entry<Byte>(all[t], first)) : visit(entry<T>(all[t], first));
  }
};

template <class T>
void cell_sums(Arguments& args) {
  const Tensor bounds = args.contiguous<T>();
  require(bounds.shape == Shape{2}, "the bounds' shape is not (2,)");
  const T lowest = *entry<T>(bounds, 0), highest = *entry<T>(bounds, 1);
  const Frames<T> x(args, bounds.dtype);
  T* const out = args.output<T>({x.count, x.channels, x.rows, x.columns});
  const Index length = x.width * x.channels, padded = x.columns * x.side * x.channels;
  args.run(x.count * x.rows, x.count * x.height * length, [&](Index task) {
    const Index t = task / x.rows, r = task % x.rows;
    const Block<T> line(1, padded + kLanes<T>), runs(1, padded);
    for (Index i = r * x.side; i < (r + 1) * x.side; ++i)
      x.with_row(t, std::min(i, x.height - 1), [=, sums = line.data](const auto* __restrict row) {
        for (Index j = 0; j < length; ++j) sums[j] += at_most(at_least(T(row[j]), lowest), highest);
      });
    for (Index j = length; j < padded; ++j) line.data[j] = line.data[j - x.channels];
    for (Index k = 0; k < x.side; ++k)
      for (Index j = 0; j + k * x.channels < padded; j += kLanes<T>)
        store(runs.data + j, load(runs.data + j) + load(line.data + j + k * x.channels));
    for (Index c = 0; c < x.channels; ++c) {
      T* const cells = out + ((t * x.channels + c) * x.rows + r) * x.columns;
      for (Index k = 0; k < x.columns; ++k) cells[k] = runs.data[k * x.side * x.channels + c];
    }
  });
}

template <class T>
void mixed_frames(Arguments& args) {
  const Tensor weights = args.contiguous<T>();
  const Frames<T> x(args, weights.dtype);
  require(weights.shape == Shape{x.count, x.rows, x.columns}, "the weights do not fit the frames");
  T* const out = args.output<T>({x.height, x.width, x.channels});
  const Index length = x.width * x.channels, cell = x.side * x.channels;
  args.run(x.rows, x.count * x.height * length, [&](Index r) {
    const Index first = r * x.side, end = std::min(first + x.side, x.height);
    const Block<T> shares(1, (x.columns + 1) * cell + kLanes<T>, false);
    std::fill(out + first * length, out + end * length, 0);
    for (Index t = 0; t < x.count; ++t) {
      enlarge(shares.data, entry<T>(weights, (t * x.rows + r) * x.columns), x.columns, cell);
      for (Index i = first; i < end; ++i)
        x.with_row(t, i,
                   [=, factors = shares.data, sums = out + i * length](const auto* __restrict row) {
                     for (Index j = 0; j < length; ++j) sums[j] += factors[j] * T(row[j]);
                   });
    }
  });
}
