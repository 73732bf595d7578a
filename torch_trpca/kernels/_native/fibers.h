// The kernels of `_fibers.py`: reading fibers, and evaluating a model on them.
#pragma once

#include "arguments.h"

// Points in several modes, given by one list of positions for each. On a grid, every combination.
struct Points {
  std::vector<std::vector<Index>> positions;
  bool grid = true;
  Index count = 1;

  explicit Points(std::vector<std::vector<Index>> grid) : positions(std::move(grid)) {
    for (auto& list : positions) count *= list.size();
  }
  Points(Arguments& args, const std::vector<Index>& sizes) {
    require(args.unpack() == Index(sizes.size()) && !sizes.empty(), "each mode needs positions");
    for (Index size : sizes) positions.push_back(args.indices(size));
    grid = args.integer();
    for (auto& list : positions) {
      require(grid || list.size() == positions[0].size(),
              "the lists of positions differ in length");
      count = (grid ? count : 1) * list.size();
    }
  }

  // Where some of the points lie in one mode.
  std::vector<Index> along(size_t mode, Range run) const {
    const std::vector<Index>& list = positions[mode];
    if (!grid) return {list.begin() + run.first, list.begin() + run.first + run.count};
    Index repeats = 1, size = list.size();
    for (size_t later = mode + 1; later < positions.size(); ++later)
      repeats *= positions[later].size();
    std::vector<Index> found(run.count);
    Index repeat = run.first % repeats, k = run.first / repeats % size;
    for (Index& position : found) {
      position = list[k];
      if (++repeat == repeats) repeat = 0, k = k + 1 == size ? 0 : k + 1;
    }
    return found;
  }
};

struct Fibers {
  Index mode;
  Points points;  // in the other modes
};

// Reads the `Fibers` of a tensor with these sizes.
inline Fibers read_fibers(Arguments& args, std::vector<Index> sizes) {
  require(args.unpack() == 3, "expected Fibers");
  const Index mode = args.integer();
  require(mode >= 0 && mode < Index(sizes.size()), "the fibers' mode does not exist");
  sizes.erase(sizes.begin() + mode);
  return {mode, Points(args, sizes)};
}

template <class T>
Block<T> columns_at(const Matrix<T>& matrix, const std::vector<Index>& positions) {
  Block<T> out(matrix.rows, positions.size(), false);
  for (Index i = 0; i < matrix.rows; ++i) {
    const T* row = matrix.row(i);
    const Index *at = positions.data(), count = out.columns, stride = matrix.column_stride;
    T* target = out.row(i);
#pragma GCC unroll 4
    for (Index j = 0; j < count; ++j) target[j] = row[at[j] * stride];
  }
  return out;
}

// out(i, j) = x[rows[i] + columns[j]]. Nearly every read misses the cache, so they are announced.
template <class Item>
void copy_at_offsets(Arguments& args, const Item* x, const std::vector<Index>& rows,
                     const std::vector<Index>& columns, Item* out) {
  constexpr Index kPerLine = 64 / sizeof(Item), kAhead = 64;
  const Index height = rows.size(), width = columns.size();
  const bool runs_down = height > 1 && std::abs(rows[1] - rows[0]) < kPerLine / 2;
  const Runs strips(width, runs_down ? 16 : 1024), bands(height, runs_down ? 4096 : 16);
  args.run(strips.count * bands.count, 4 * height * width, [&](Index task) {
    const auto [left, count] = strips[task % strips.count];
    const Range band = bands[task / strips.count];
    const Index *offsets = &columns[left], next = std::min(left + count, width - count);
    for (Index i = band.first; i < band.first + band.count; ++i) {
      const Item* row = x + rows[i];
      Item* target = out + i * width + left;
      if (runs_down) {  // each line serves many rows, so the next strip's are fetched one a row
        __builtin_prefetch(row + columns[next + i % count]);
        for (Index j = 0; j < count; ++j) target[j] = row[offsets[j]];
        continue;
      }
      const Item* ahead = x + rows[std::min(i + 1 + kAhead / count, height - 1)];
      for (Index j = 0; j < count; ++j) {
        __builtin_prefetch(ahead + offsets[j], 0, 2);
        target[j] = row[offsets[j]];
      }
    }
  });
}

inline void gather_points(Arguments& args) {
  const Tensor x = args.tensor();
  const Index kept = args.integer();
  require(kept >= 0 && kept < Index(x.shape.size()), "no axis is left to index");
  const Points points(args, {x.shape.begin() + kept, x.shape.end()});
  std::vector<Index> shape(x.shape.begin(), x.shape.begin() + kept), rows = {0}, columns = {0};
  auto spread = [](const std::vector<Index>& offsets, Index count, auto step) {
    std::vector<Index> finer(offsets.size() * count);
    for (size_t i = 0; i < offsets.size(); ++i)
      for (Index k = 0; k < count; ++k) finer[i * count + k] = offsets[i] + step(k);
    return finer;
  };
  for (Index axis = 0; axis < kept; ++axis)
    rows = spread(rows, x.shape[axis], [&](Index k) { return k * x.strides[axis]; });
  for (size_t mode = 0; mode < points.positions.size(); ++mode) {
    auto step = [&](Index k) { return points.positions[mode][k] * x.strides[kept + mode]; };
    if (points.grid || !mode) {
      columns = spread(columns, points.positions[mode].size(), step);
    } else {
      for (Index k = 0; k < points.count; ++k) columns[k] += step(k);
    }
  }
  shape.push_back(points.count);
  void* out = args.output(shape, x.dtype).data;
  args.with_item(x, [&](auto item) {
    using Item = decltype(item);
    copy_at_offsets(args, static_cast<Item*>(x.data), rows, columns, static_cast<Item*>(out));
  });
}

// A Tucker tensor's bases.
template <class T>
struct Bases {
  std::vector<Batch<T>> modes;
  std::vector<Index> ranks, sizes;

  explicit Bases(Arguments& args) {
    for (Index count = args.unpack(); count--;) {
      args['r'] = args['d'] = 0;
      modes.push_back(args.batch<T>("brd"));
      ranks.push_back(args['r']);
      sizes.push_back(args['d']);
    }
  }
  // The columns that some fibers have in one of the other modes' bases.
  Block<T> on(const Fibers& fibers, Index b, Index other, Range run) const {
    return columns_at(modes[other + (other >= fibers.mode)][b], fibers.points.along(other, run));
  }
};

// Do task(member, run) for each run of the n fibers.
template <class Task>
void each_run_of_fibers(Arguments& args, Index entries_each, Task task) {
  const Runs runs = entries_each > 256 ? Runs(args['n'], 32) : column_runs(args['n']);
  args.run(args['b'] * runs.count, args['b'] * args['n'] * entries_each,
           [&](Index k) { task(k / runs.count, runs[k % runs.count]); });
}

template <class T>
void fiber_design(Arguments& args) {
  const Bases<T> bases(args);
  const Fibers fibers = read_fibers(args, bases.sizes);
  args['n'] = fibers.points.count, args['p'] = product_of(bases.ranks) / bases.ranks[fibers.mode];
  const auto out = args.output<T>("bpn");
  each_run_of_fibers(args, args['p'], [&](Index b, Range run) {
    Block<T> design = bases.on(fibers, b, 0, run);
    for (size_t other = 1; other + 1 < bases.modes.size(); ++other) {
      Block<T> rows = bases.on(fibers, b, other, run), next(design.rows * rows.rows, run.count);
      for (Index k = 0; k < next.rows; ++k)
        multiply_entries<true>(design.row(k / rows.rows), rows.row(k % rows.rows), next.row(k),
                               run.count);
      design = std::move(next);
    }
    out[b].in_columns(run).assign(design);
  });
}

// Contract the leading axis of a dense array with the rows of a matrix, and put the new axis last.
template <class T>
std::vector<T> contract_leading(std::vector<T> array, const Matrix<T>& matrix) {
  const Index rest = array.size() / matrix.rows;
  const Matrix<T> leading = {array.data(), matrix.rows, rest, rest};
  const bool wide = matrix.columns > rest;  // the vectors run along the longer side
  const Block<T> found = wide ? product(leading.transposed(), Block<T>(matrix))
                              : product(matrix.transposed(), Block<T>(leading));
  array.resize(rest * matrix.columns);
  Matrix<T>{array.data(), rest, matrix.columns, matrix.columns}.assign(wide ? Matrix<T>(found)
                                                                            : found.transposed());
  return array;
}

template <class T>
struct Tucker {
  Tensor core;
  Bases<T> bases;

  explicit Tucker(Arguments& args) : core(args.contiguous<T>()), bases(args) {
    std::vector<Index> shape = bases.ranks;
    shape.insert(shape.begin(), args['b']);
    require(shape.size() > 2 && core.shape == shape, "the core does not fit the bases");
  }

  // Bᵀ, as `fiber_coefficients` has it, for one member.
  void coefficients(const Fibers& fibers, Index b, const Matrix<T>& out) const {
    const Index size = product_of(bases.ranks), rank = bases.ranks[fibers.mode],
                others = bases.ranks.size() - 1;
    const Index after = product_of({bases.ranks.begin() + fibers.mode + 1, bases.ranks.end()});
    std::vector<T> array(size);  // the core, with the fibers' mode last on a grid and else first
    const T* entry = static_cast<T*>(core.data) + b * size;
    for (Index first = 0; first < size / rank; first += after)
      for (Index k = 0; k < rank; ++k)
        for (Index j = first; j < first + after; ++j)
          array[fibers.points.grid ? j * rank + k : k * (size / rank) + j] = *entry++;
    if (fibers.points.grid) {
      for (Index other = 0; other < others; ++other)
        array = contract_leading(std::move(array),
                                 columns_at(bases.modes[other + (other >= fibers.mode)][b],
                                            fibers.points.positions[other]));
      return out.assign(Matrix<T>{array.data(), rank, out.columns, out.columns});
    }
    const Index last = bases.ranks[others - (fibers.mode == others)];
    const Runs runs = size > 2048 ? Runs(out.columns, 32) : column_runs(out.columns);
    in_parallel(runs.count, out.columns * size / last, [&](Index r) {
      Block<T> partial = product({array.data(), size / last, last, last},
                                 bases.on(fibers, b, others - 1, runs[r]));
      for (Index other = others - 1; other--;) {
        Block<T> rows = bases.on(fibers, b, other, runs[r]),
                 next(partial.rows / rows.rows, rows.columns);
        for (Index k = 0; k < partial.rows; ++k)
          multiply_entries<true>(partial.row(k), rows.row(k % rows.rows), next.row(k / rows.rows),
                                 rows.columns);
        partial = std::move(next);
      }
      out.in_columns(runs[r]).assign(partial);
    });
  }
};

template <class T>
void fiber_coefficients(Arguments& args) {
  const Tucker<T> model(args);
  const Fibers fibers = read_fibers(args, model.bases.sizes);
  args['n'] = fibers.points.count, args['p'] = model.bases.ranks[fibers.mode];
  if (fibers.points.grid && args['n'] * args['p'] > 1 << 16)
    throw Declined();  // torch's are large products
  const auto out = args.output<T>("bpn");
  args.run(args['b'], 4 * args['b'] * args['n'] * args['p'],
           [&](Index b) { model.coefficients(fibers, b, out[b]); });
}
