// The kernels of `_bases.py`. Each member stays in the cache while all its modes are worked on.
#pragma once

#include "arguments.h"

// Torch's own products are as quick for a larger member.
constexpr Index kLargestMember = 1 << 16;

// Entries in one piece, with room to read and write a vector beyond the last.
template <class T>
struct Loose : Block<T> {
  explicit Loose(Index count) : Block<T>(1, count + kLanes<T>, false) {
    std::fill_n(this->data + count, kLanes<T>, 0);
  }
};

// So many vectors of each row of `multiply_packed`.
template <int width, class T>
__attribute__((noinline)) void multiply_strip(Matrix<T> left, const T* right, Index columns,
                                              T* out) {
  each_tile<4>(left.rows, [=](auto tile, Index i) {
    constexpr int height = decltype(tile)::value;
    Vector<T> low[height] = {}, high[height] = {};
    const T *factors = left.row(i), *row = right;
    for (Index k = 0; k < left.columns; ++k, factors += left.column_stride, row += columns) {
#pragma GCC unroll 4
      for (int a = 0; a < height; ++a) {
        low[a] += factors[a * left.row_stride] * load(row);
        if (width > 1) high[a] += factors[a * left.row_stride] * load(row + kLanes<T>);
      }
    }
#pragma GCC unroll 4
    for (int a = 0; a < height; ++a) {
      store(out + (i + a) * columns, low[a]);
      if (width > 1) store(out + (i + a) * columns + kLanes<T>, high[a]);
    }
  });
}

// out = left right, for rows that follow each other without padding, in `Loose` memory. The last
// columns come first, so that what they write beyond a row's end is overwritten.
template <class T>
void multiply_packed(Matrix<T> left, const T* right, Index columns, T* out) {
  for (Index end = ceil_divide(columns, kLanes<T>); end > 0; end -= 2) {
    const Index j = std::max<Index>(end - 2, 0) * kLanes<T>;
    (end > 1 ? multiply_strip<2, T> : multiply_strip<1, T>)(left, right + j, columns, out + j);
  }
}

template <class T>
Matrix<T> packed(T* data, Index rows, Index columns) {
  return {data, rows, columns, columns};
}

// The entries before a mode and after it.
inline std::array<Index, 2> around(const std::vector<Index>& sizes, Index mode) {
  std::array<Index, 2> counts = {1, 1};
  for (Index k = 0; k < Index(sizes.size()); ++k) counts[k > mode] *= k == mode ? 1 : sizes[k];
  return counts;
}

// The next argument: a matrix `(b, m, d)` for each mode. Sizes of 0 may be anything.
template <class T>
std::vector<Batch<T>> matrices(Arguments& args, const std::vector<Index>& m,
                               const std::vector<Index>& d) {
  require(args.unpack() == Index(d.size()), "there must be one matrix for each mode");
  std::vector<Batch<T>> found;
  for (size_t k = 0; k < d.size(); ++k) {
    args['m'] = m[k], args['d'] = d[k];
    found.push_back(args.batch<T>("bmd"));
  }
  return found;
}

inline std::vector<Index> modes_of(Arguments& args, const Tensor& x) {
  require(x.shape.size() > 1, "x needs a batch axis and a mode");
  args['b'] = x.shape[0];
  const std::vector<Index> sizes(x.shape.begin() + 1, x.shape.end());
  if (product_of(sizes) > kLargestMember) throw Declined();
  return sizes;
}

// One member, which products replace. None may make it larger than it was at first.
template <class T>
struct Workspace {
  std::vector<Index> sizes;
  Loose<T> own, spare;

  explicit Workspace(const std::vector<Index>& shape)
      : sizes(shape), own(product_of(shape)), spare(product_of(shape)) {}

  template <class Entry>
  void fill(const std::vector<Index>& shape, Entry entry) {
    sizes = shape;
    T* __restrict target = own.data;
    for (Index k = 0, count = product_of(sizes); k < count; ++k) target[k] = entry(k);
  }
  void multiply(const std::vector<Batch<T>>& matrices, Index b, bool transposed) {
    auto of = [&](Index mode) {
      return transposed ? matrices[mode][b].transposed() : matrices[mode][b];
    };
    const Index count = sizes.size();
    const bool grows = of(0).rows > of(0).columns;  // the last mode is the slowest to multiply
    for (Index k = 0; k < count; ++k)
      multiply(of(grows ? count - 1 - k : k), grows ? count - 1 - k : k);
  }
  void multiply(const Matrix<T>& matrix, Index mode) {
    const auto [before, after] = around(sizes, mode);
    std::fill_n(own.data + product_of(sizes), kLanes<T>, 0);  // stale lanes may be slow subnormals
    if (after == 1) {
      const Loose<T> right(matrix.rows * matrix.columns);
      packed(right.data, matrix.columns, matrix.rows).assign(matrix.transposed());
      multiply_packed(packed(own.data, before, matrix.columns), right.data, matrix.rows,
                      spare.data);
    }
    for (Index slab = 0; after > 1 && slab < before; ++slab)
      multiply_packed(matrix, own.data + slab * matrix.columns * after, after,
                      spare.data + slab * matrix.rows * after);
    sizes[mode] = matrix.rows;
    std::swap(own, spare);
  }
};

// What both passes of the filter read first.
template <class T>
struct Filter {
  Tensor x;
  std::vector<Index> sizes, bins;
  std::vector<Batch<T>> bases, shares;
  Batch<T> level;
  bool soft;

  explicit Filter(Arguments& args)
      : x(args.contiguous<T>()),
        sizes(modes_of(args, x)),
        bases(matrices<T>(args, sizes, sizes)),
        shares(matrices<T>(args, std::vector<Index>(sizes.size()), sizes)),
        level(args.batch<T>("b")),
        soft(args.integer()) {
    for (const Batch<T>& own : shares) {
      require(own.shape[1] <= own.shape[2], "there are more bins than components");
      bins.push_back(own.shape[1]);
    }
  }
  // Scale a core by these gains of its bins, and leave the bases.
  void apply(const T* core, const T* gains, Index b, Workspace<T>& work, T* out) const {
    work.fill(bins, [=](Index k) { return gains[k]; });
    work.multiply(shares, b, true);
    T* scaled = work.own.data;
    for (Index k = 0, count = product_of(sizes); k < count; ++k) scaled[k] *= core[k];
    work.multiply(bases, b, true);
    std::copy_n(work.own.data, product_of(sizes), out);
  }
  // Write a member's core.
  void enter(Index b, Workspace<T>& work, T* core) const {
    const T* given = static_cast<T*>(x.data) + b * product_of(sizes);
    work.fill(sizes, [=](Index k) { return given[k]; });
    work.multiply(bases, b, false);
    std::copy_n(work.own.data, product_of(sizes), core);
  }
};

template <class T>
void filtered(Arguments& args) {
  const Filter<T> filter(args);
  const std::vector<Batch<T>> averages = matrices<T>(args, filter.bins, filter.sizes);
  const Index entries = product_of(filter.sizes), bins = product_of(filter.bins);
  T *out = args.output<T>(filter.x.shape), *cores = args.output<T>(filter.x.shape);
  T* all_gains = args.output<T>({args['b'], bins});
  args.run(args['b'], 8 * args['b'] * entries, [&](Index b) {
    T *core = cores + b * entries, *gains = all_gains + b * bins;
    Workspace<T> work(filter.sizes);
    filter.enter(b, work, core);
    work.fill(filter.sizes, [=](Index k) { return core[k] * core[k]; });
    work.multiply(averages, b, false);
    const T level = filter.level(b), *powers = work.own.data;
    for (Index k = 0; k < bins; ++k) gains[k] = level / at_least(powers[k], level);
    for (Index k = 0; k < bins; ++k) gains[k] = 1 - (filter.soft ? std::sqrt(gains[k]) : gains[k]);
    filter.apply(core, gains, b, work, out + b * entries);
  });
}

template <class T>
void filter_adjoints(Arguments& args) {
  const Filter<T> filter(args);
  const Index entries = product_of(filter.sizes), bins = product_of(filter.bins);
  const Tensor cores = args.contiguous<T>();
  require(cores.shape == filter.x.shape, "the core does not fit the adjoint");
  args['k'] = bins;
  const Batch<T> all_gains = args.rows<T>("b1k");
  T* of_x = args.output<T>(filter.x.shape);
  const Batch<T> of_level = args.output<T>("b");
  args.run(args['b'], 8 * args['b'] * entries, [&](Index b) {
    const T *core = static_cast<T*>(cores.data) + b * entries, *gains = all_gains[b].row(0);
    T* adjoint = of_x + b * entries;
    Workspace<T> work(filter.sizes);
    filter.enter(b, work, adjoint);
    work.fill(filter.sizes, [=](Index k) { return adjoint[k] * core[k]; });
    work.multiply(filter.shares, b, false);
    double total = 0;
    for (Index k = 0; k < bins; ++k) total += work.own.data[k] * (gains[k] > 0) * (gains[k] - 1);
    of_level(b) = T(total / filter.level(b) * (filter.soft ? 0.5 : 1));
    filter.apply(adjoint, gains, b, work, adjoint);
  });
}

// Gram-Schmidt, which for rows that are far from dependent gives what Cholesky-QR does.
inline void orthonormalize(const Block<double>& rows) {
  const Index length = rows.row_stride;
  for (Index i = 0; i < rows.rows; ++i) {
    double* own = rows.row(i);
    const double scale = 1 / std::sqrt(square_sum(rows, i) + 1e-300);
    for (Index j = 0; j < length; j += kLanes<double>) store(own + j, load(own + j) * scale);
    for (Index k = i + 1; k < rows.rows; ++k) {
      double* later = rows.row(k);
      Vector<double> products = {};
      for (Index j = 0; j < length; j += kLanes<double>)
        products += load(own + j) * load(later + j);
      const double overlap = sum(products);
      for (Index j = 0; j < length; j += kLanes<double>)
        store(later + j, load(later + j) - overlap * load(own + j));
    }
  }
}

template <class T>
void turned_basis(Arguments& args) {
  const Tensor x = args.contiguous<T>();
  const std::vector<Index> sizes = modes_of(args, x);
  const Batch<T> basis = args.batch<T>("bmd");
  const Index mode = args.integer(), size = args['d'], entries = product_of(sizes);
  const T ridge = T(args.number());
  require(mode >= 0 && mode < Index(sizes.size()) && sizes[mode] == size,
          "the basis does not fit that mode");
  const Batch<T> out = args.output<T>("bmd");
  const Index before = around(sizes, mode)[0], after = around(sizes, mode)[1];
  args.run(args['b'], 2 * args['b'] * entries, [&](Index b) {
    const Loose<T> fibers(entries), gram(size * size), turned(basis.shape[1] * size);
    T* member = static_cast<T*>(x.data) + b * entries;
    if (after == 1) std::copy_n(member, entries, fibers.data);
    for (Index slab = 0, each = size * after; after > 1 && slab < before; ++slab)
      packed(fibers.data + slab * each, after, size)
          .assign(packed(member + slab * each, size, after).transposed());
    multiply_packed(packed(fibers.data, entries / size, size).transposed(), fibers.data, size,
                    gram.data);
    T trace = T(1e-20);
    for (Index i = 0; i < size; ++i) trace += gram.data[i * size + i];
    for (Index k = 0; k < size * size; ++k) gram.data[k] /= trace;
    for (Index i = 0; i < size; ++i) gram.data[i * size + i] += ridge;
    multiply_packed(basis[b], gram.data, size, turned.data);
    const Block<double> rows(packed(turned.data, basis.shape[1], size));
    orthonormalize(rows);
    out[b].assign(rows);
  });
}
