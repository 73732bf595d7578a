// The kernels of `_image.py`: sums over each entry's neighbours.
#pragma once

#include "arguments.h"

// Do task(plane, i, line, out) for row i of each plane of a tensor whose last two axes are a
// picture's. `line` has room for a row, and `margin` more at each end.
template <class T, class Task>
void each_picture_row(Arguments& args, const Tensor& x, Index margin, Task task) {
  require(x.shape.size() > 1 && margin >= 0, "expected pictures, and a radius of at least 0");
  const Index height = x.shape.end()[-2], width = x.shape.back(), entries = product_of(x.shape);
  T* out = args.output<T>(x.shape);
  const Runs bands(entries / width, 64);
  args.run(bands.count, entries, [&](Index k) {
    const Block<T> line(1, width + 2 * margin + kLanes<T>);
    for (Index row = bands[k].first, end = row + bands[k].count; row < end; ++row) {
      const Matrix<T> plane = {static_cast<T*>(x.data) + row / height * height * width, height,
                               width, width};
      task(plane, row % height, line.data + margin, out + row * width);
    }
  });
}

template <class T>
void window_sum(Arguments& args) {
  const Tensor x = args.contiguous<T>();
  const Index down = args.integer(), across = args.integer();
  require(down >= 0 && std::max(down, across) < 1 << 20, "the radius is out of range");
  each_picture_row<T>(args, x, across, [=](const Matrix<T>& plane, Index i, T* line, T* out) {
    const Index first = std::max<Index>(i - down, 0), last = std::min(i + down, plane.rows - 1);
    each_vector<T>(plane.columns, [&](auto at) {
      Vector<T> total = {};
      for (Index k = first; k <= last; ++k) total += at.read(plane.row(k));
      store(line + at.first, total);
    });
    each_vector<T>(plane.columns, [&](auto at) {
      Vector<T> total = {};
      for (Index k = -across; k <= across; ++k) total += load(line + at.first + k);
      at.write(out, total - at.read(plane.row(i)));
    });
  });
}
