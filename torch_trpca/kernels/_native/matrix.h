// Small dense linear algebra, in tiles that stay in registers.
#pragma once

#include <memory>
#include <vector>

#include "vector.h"

struct Range {
  Index first, count;
};

inline Index ceil_divide(Index a, Index b) { return (a + b - 1) / b; }

// Even runs of at most `most` items. They depend on nothing but the length, nor do sums over them.
struct Runs {
  Index length, size, count;

  Runs(Index length, Index most, Index multiple = 1)
      : length(length),
        size(multiple * ceil_divide(length, multiple * ceil_divide(length, most))),
        count(ceil_divide(length, size)) {}
  Range operator[](Index k) const { return {k * size, std::min(size, length - k * size)}; }
};

// Runs of columns, of which a few rows fit in the first cache.
inline Runs column_runs(Index columns) { return Runs(columns, 480, 32); }

// A view of memory that something else owns.
template <class T>
struct Matrix {
  T* data = nullptr;
  Index rows = 0, columns = 0, row_stride = 0, column_stride = 1;

  explicit operator bool() const { return data; }
  T& operator()(Index i, Index j) const { return data[i * row_stride + j * column_stride]; }
  T* row(Index i) const { return data ? data + i * row_stride : nullptr; }
  Matrix transposed() const { return {data, columns, rows, column_stride, row_stride}; }
  Matrix in_rows(Range r) const {
    return {row(r.first), r.count, columns, row_stride, column_stride};
  }
  Matrix in_columns(Range r) const { return transposed().in_rows(r).transposed(); }

  template <class Entry>
  void fill(Entry entry) const {
    for (Index i = 0; i < rows; ++i) {
      T* target = row(i);
      for (Index j = 0, count = columns, stride = column_stride; j < count; ++j)
        target[j * stride] = T(entry(i, j));
    }
  }
  template <class U>
  void assign(const Matrix<U>& source) const {
    if (column_stride != 1 || source.column_stride != 1) return fill(source);
    for (Index i = 0; i < rows; ++i) std::copy_n(source.row(i), columns, row(i));
  }
};

// Memory that a thread uses again and again. Asking malloc each time takes a tenth of a solve.
class Scratch {
 public:
  explicit Scratch(size_t bytes) {
    while (kSmallest << kind_ < bytes) ++kind_;
    if (kind_ >= kKept || spare()[kind_].empty()) {
      memory_.reset(new char[kind_ < kKept ? kSmallest << kind_ : bytes]);
    } else {
      memory_ = std::move(spare()[kind_].back());
      spare()[kind_].pop_back();
    }
  }
  Scratch(Scratch&&) = default;
  Scratch& operator=(Scratch&& other) {
    std::swap(memory_, other.memory_), std::swap(kind_, other.kind_);
    return *this;
  }
  ~Scratch() {
    if (memory_ && kind_ < kKept) spare()[kind_].push_back(std::move(memory_));
  }
  char* data() const { return memory_.get(); }

 private:
  static constexpr size_t kSmallest = 512;
#ifdef __SANITIZE_ADDRESS__
  static constexpr int kKept = 0;  // so that every overrun shows
#else
  static constexpr int kKept = 10;
#endif
  static std::vector<std::unique_ptr<char[]>>* spare() {
    static thread_local std::vector<std::unique_ptr<char[]>> lists[kKept + 1];
    return lists;
  }

  std::unique_ptr<char[]> memory_;
  int kind_ = 0;
};

// A matrix that owns its memory. Zeros pad each row to whole pairs of vectors.
template <class T>
struct Block : Matrix<T> {
  // Unless it is `cleared`, the caller fills in the entries.
  Block(Index rows, Index columns, bool cleared = true)
      : memory_(rows * padded(columns) * sizeof(T) + VECTOR_BYTES) {
    const Index stride = padded(columns),
                offset = -reinterpret_cast<std::uintptr_t>(memory_.data()) % VECTOR_BYTES;
    Matrix<T>::operator=({reinterpret_cast<T*>(memory_.data() + offset), rows, columns, stride});
    if (cleared) std::fill_n(this->data, rows * stride, 0);
    for (Index i = 1; !cleared && stride && i <= rows; ++i)
      std::fill_n(this->data + i * stride - kPair, kPair, 0);
  }
  template <class U>
  explicit Block(const Matrix<U>& source) : Block(source.rows, source.columns, false) {
    this->assign(source);
  }

 private:
  static constexpr Index kPair = 2 * kLanes<T>;
  static Index padded(Index columns) { return kPair * ceil_divide(columns, kPair); }

  Scratch memory_;
};

// Cover `count` items with tiles whose size, `most` or less, the compiler knows.
template <int most, class Visit>
void each_tile(Index count, Visit visit, Index first = 0) {
  for (; first + most <= count; first += most) visit(std::integral_constant<int, most>{}, first);
  if constexpr (most > 1) each_tile<most - 1>(count, visit, first);
}

// out += left right, or out = left right. `right` and `out` are blocks, or rows of blocks.
template <bool adds, class T>
__attribute__((noinline)) void multiply(Matrix<T> left, Matrix<T> right, Matrix<T> out) {
  each_tile<4>(left.rows, [=](auto tile, Index i) {
    constexpr int height = decltype(tile)::value;
    for (Index j = 0; j < right.columns; j += 2 * kLanes<T>) {
      Vector<T> low[height], high[height];
#pragma GCC unroll 4
      for (int a = 0; a < height; ++a) {
        T* row = out.data + (i + a) * out.row_stride + j;
        low[a] = adds ? load(row) : Vector<T>{};
        high[a] = adds ? load(row + kLanes<T>) : Vector<T>{};
      }
      for (Index k = 0; k < left.columns; ++k) {
        const T* row = right.data + k * right.row_stride + j;
#pragma GCC unroll 4
        for (int a = 0; a < height; ++a) {
          low[a] += left(i + a, k) * load(row);
          high[a] += left(i + a, k) * load(row + kLanes<T>);
        }
      }
#pragma GCC unroll 4
      for (int a = 0; a < height; ++a) {
        T* row = out.data + (i + a) * out.row_stride + j;
        store(row, low[a]);
        store(row + kLanes<T>, high[a]);
      }
    }
  });
}

// out += a b, or out = a b, entry by entry, for rows of blocks.
template <bool adds, class T>
void multiply_entries(const T* a, const T* b, T* out, Index count) {
  for (Index j = 0; j < count; j += kLanes<T>)
    store(out + j, (adds ? load(out + j) : Vector<T>{}) + load(a + j) * load(b + j));
}

template <class T>
Block<T> product(const Matrix<T>& left, const Block<T>& right) {
  Block<T> out(left.rows, right.columns, false);
  multiply<false>(left, right, out);
  return out;
}

// out += left rightᵀ, for blocks or rows of blocks.
template <class T>
__attribute__((noinline)) void add_dots(Matrix<T> left, Matrix<T> right, Matrix<double> out) {
  each_tile<4>(left.rows, [=](auto tile, Index i) {
    constexpr int height = decltype(tile)::value;
    each_tile<3>(right.rows, [=](auto across, Index k) {
      constexpr int width = decltype(across)::value;
      Vector<T> sums[height][width] = {};
      for (Index j = 0; j < left.columns; j += kLanes<T>) {
        Vector<T> columns[width];
#pragma GCC unroll 4
        for (int c = 0; c < width; ++c)
          columns[c] = load(right.data + (k + c) * right.row_stride + j);
#pragma GCC unroll 4
        for (int a = 0; a < height; ++a) {
          Vector<T> row = load(left.data + (i + a) * left.row_stride + j);
#pragma GCC unroll 4
          for (int c = 0; c < width; ++c) sums[a][c] += row * columns[c];
        }
      }
#pragma GCC unroll 4
      for (int a = 0; a < height; ++a)
#pragma GCC unroll 4
        for (int c = 0; c < width; ++c) out(i + a, k + c) += sum(sums[a][c]);
    });
  });
}

template <class T>
Block<double> dots(const Block<T>& left, const Block<T>& right) {
  Block<double> out(left.rows, right.rows);
  add_dots(left, right, out);
  return out;
}

// Each column's sum of squares, as one row.
template <class T>
Block<T> column_squares(const Block<T>& matrix) {
  Block<T> out(1, matrix.columns);
  for (Index j = 0; j < matrix.columns; j += kLanes<T>) {
    Vector<T> total = {};
    for (Index i = 0; i < matrix.rows; ++i) total += load(&matrix(i, j)) * load(&matrix(i, j));
    store(out.data + j, total);
  }
  return out;
}

template <class T>
double square_sum(const T* row, Index length) {
  Vector<T> even = {}, odd = {};  // two sums, so that neither waits for the other
  Index j = 0;
  for (; j + 2 * kLanes<T> <= length; j += 2 * kLanes<T>) {
    even += load(row + j) * load(row + j);
    odd += load(row + j + kLanes<T>) * load(row + j + kLanes<T>);
  }
  double total = sum(even + odd);
  for (; j < length; ++j) total += row[j] * row[j];
  return total;
}

template <class T>
double square_sum(const Block<T>& matrix, Index row) {
  return square_sum(matrix.row(row), matrix.row_stride);
}

template <class T>
double square_sum(const Block<T>& matrix) {
  return square_sum(matrix.data, matrix.rows * matrix.row_stride);
}
