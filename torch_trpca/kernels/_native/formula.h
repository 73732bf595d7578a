// The kernel of `_formulas.py`: a chain of entrywise operations, run on one cached chunk at a time.
#pragma once

#include "arguments.h"

// In the order of `_OPERATIONS`. The first two make a value, and the last six write one out.
enum class Operation {
  kInput,
  kConstant,
  kAdd,
  kSubtract,
  kMultiply,
  kDivide,
  kMaximum,
  kMinimum,
  kLess,
  kAtMost,
  kEqual,
  kWhere,
  kAbs,
  kSqrt,
  kExp,
  kLog,
  kReal,
  kFlag,
  kInteger,
  kSum,
  kMean,
  kLargest
};

// Its operands are the numbers of earlier steps. An input's are its argument, its field or -1, and
// the bits of its new axes. A reduction's second is its first axis.
struct Step {
  Operation operation;
  std::int32_t first, second, third;
  double constant;
};

// Call `visit` with a tensor's pointer, in its own type.
template <class Visit>
void with_entries(const Tensor& x, Visit visit) {
  if (x.dtype == torch.float32) return visit(static_cast<float*>(x.data));
  if (x.dtype == torch.float64) return visit(static_cast<double*>(x.data));
  if (x.dtype == torch.boolean) return visit(static_cast<Flag*>(x.data));
  if (x.dtype == torch.int64) return visit(static_cast<std::int64_t*>(x.data));
  throw Declined();
}

class Formula {
 public:
  explicit Formula(Arguments& args) : args_(args) {
    PyObject* given = args.object();
    const std::string_view code = args.bytes();
    steps_.resize(code.size() / sizeof(Step));
    operands_.resize(steps_.size());
    std::memcpy(steps_.data(), code.data(), steps_.size() * sizeof(Step));
    for (Index k = 0; k < Index(steps_.size()); ++k) {
      Step& step = steps_[k];
      auto earlier = [&](Index other) {
        return other >= 0 && other < k && steps_[other].operation < Operation::kReal;
      };
      require(step.operation >= Operation::kInput && step.operation <= Operation::kLargest,
              "unknown operation");
      if (step.operation == Operation::kInput) read_input(given, step, operands_[k]);
      if (step.operation <= Operation::kConstant) continue;
      require(earlier(step.first) && (step.operation >= Operation::kReal ||
                                      (earlier(step.second) && earlier(step.third))),
              "a step uses a value that does not exist");
    }
    if (!dtype_) throw Declined();
    for (Index k = 0; k < Index(steps_.size()); ++k) {
      if (steps_[k].operation >= Operation::kReal) allocate(steps_[k], operands_[k]);
      if (operands_[k].data && steps_[k].operation < Operation::kSum) strided_.push_back(k);
    }
    for (Index k : strided_) broadcast(operands_[k]);
    merge_last_axes();
  }

  void run() { dtype_ == torch.float32 ? run_as<float>() : run_as<double>(); }

 private:
  void read_input(PyObject* given, Step& step, Tensor& x) {
    args_.take(given, step.first);
    if (step.second >= 0) args_.take(args_.object(), step.second);
    if (args_.has_number()) {
      step = {Operation::kConstant, 0, 0, 0, args_.number()};
      return;
    }
    x = args_.tensor();
    with_entries(x, [](auto) {});
    if (x.dtype == torch.float64 || (x.dtype == torch.float32 && !dtype_)) dtype_ = x.dtype;
    for (size_t axis = 0; axis < 31 && axis <= x.shape.size(); ++axis)
      if (step.third >> axis & 1)
        x.shape.insert(x.shape.begin() + axis, 1), x.strides.insert(x.strides.begin() + axis, 0);
    if (x.shape.size() > shape_.size())
      shape_.insert(shape_.begin(), x.shape.size() - shape_.size(), 1);
    for (size_t axis = 0; axis < x.shape.size(); ++axis) {
      Index& size = shape_[shape_.size() - x.shape.size() + axis];
      require(size == 1 || x.shape[axis] == 1 || size == x.shape[axis],
              "the formula's tensors do not broadcast");
      size = std::max(size, x.shape[axis]);
    }
  }

  void allocate(const Step& step, Tensor& out) {
    const Index order = shape_.size();
    Index kept = order;
    if (step.operation >= Operation::kSum) {
      kept = step.second + (step.second < 0 ? order : 0);
      require(kept >= 0 && kept < order, "the reduced axis does not exist");
      fixed_axes_ = std::max(fixed_axes_, kept);
    }
    out = args_.output({shape_.begin(), shape_.begin() + kept},
                       step.operation == Operation::kFlag      ? torch.boolean
                       : step.operation == Operation::kInteger ? torch.int64
                                                               : dtype_);
  }

  // Give a tensor strides along the common shape.
  void broadcast(Tensor& x) const {
    for (size_t axis = 0; axis < x.shape.size(); ++axis) x.strides[axis] *= x.shape[axis] > 1;
    x.strides.insert(x.strides.begin(), shape_.size() - x.shape.size(), 0);
    if (shape_.empty()) x.strides = {0};
  }

  // Longer rows need fewer turns through the steps.
  void merge_last_axes() {
    if (shape_.empty()) shape_ = {1};
    auto all_strided = [&](auto test) {
      return std::all_of(strided_.begin(), strided_.end(),
                         [&](Index k) { return test(operands_[k].strides); });
    };
    for (Index last = shape_.size() - 1; last > fixed_axes_; --last) {
      const Index length = shape_[last];
      if (length > 1 && shape_[last - 1] > 1 &&
          !all_strided([&](auto& strides) { return strides[last - 1] == strides[last] * length; }))
        break;
      all_strided(
          [&](auto& strides) { return strides[last - 1] = strides[last - (length == 1)], true; });
      shape_[last - 1] *= length;
      shape_.pop_back();
    }
  }

  // A step's value on a chunk. One that is the same all along a row has a single vector.
  template <class T>
  struct Value {
    const T* data;
    Index varies;  // a mask for positions: all ones, or 0

    Vector<T> operator[](Index j) const { return load(data + (j & varies)); }
  };

  template <class T>
  void run_as() {
    const Index length = shape_.back(), rows = product_of(shape_) / length, count = steps_.size();
    const Runs segments(length, 4096, 32),
        tasks(rows * segments.count, ceil_divide(rows * segments.count, thread_count));
    std::vector<std::vector<double>> partials(count);
    for (Index k = 0; k < count; ++k)
      if (steps_[k].operation >= Operation::kSum) partials[k].resize(tasks.length);
    args_.run(tasks.count, rows * length * count / 12, [&](Index task) {
      const Block<T> scratch(count, std::min<Index>(segments.size, 352), false);
      std::vector<Value<T>> values(count);
      std::vector<Index> offsets(count);
      for (Index piece = tasks[task].first, end = piece + tasks[task].count; piece < end; ++piece) {
        const Range segment = segments[piece % segments.count];
        locate(piece / segments.count, offsets);
        for (Index j = 0; j < segment.count; j += scratch.columns) {
          const Range chunk = {segment.first + j, std::min(scratch.columns, segment.count - j)};
          for (Index k = 0; k < count; ++k) {
            const Step& step = steps_[k];
            if (step.operation >= Operation::kSum) {
              reduce(step, values[step.first], chunk.count, !j, partials[k][piece]);
            } else if (step.operation >= Operation::kReal) {
              write(operands_[k], offsets[k], chunk, values[step.first]);
            } else if (j && !values[k].varies) {
              continue;
            } else if (step.operation == Operation::kInput) {
              values[k] = read(operands_[k], offsets[k], chunk, scratch.row(k));
            } else if (step.operation == Operation::kConstant) {
              values[k] = uniform(T(step.constant), scratch.row(k));
            } else {
              values[k] = compute(step, values, scratch.row(k), chunk.count);
            }
          }
        }
      }
    });
    for (Index k = 0; k < count; ++k)
      if (!partials[k].empty()) finish<T>(k, partials[k], rows * length);
  }

  // Where a row begins in each input and output.
  void locate(Index row, std::vector<Index>& offsets) const {
    for (Index k : strided_) offsets[k] = 0;
    for (Index axis = shape_.size() - 1; axis-- && row; row /= shape_[axis])
      for (Index k : strided_) offsets[k] += row % shape_[axis] * operands_[k].strides[axis];
  }

  template <class T>
  static Value<T> uniform(T value, T* scratch) {
    store(scratch, splat(value));
    return {scratch, 0};
  }

  template <class T>
  Value<T> read(const Tensor& x, Index offset, Range chunk, T* scratch) const {
    const Index stride = x.strides[shape_.size() - 1];
    Value<T> value = {scratch, -1};
    with_entries(x, [&](auto* entries) {
      entries += offset + chunk.first * stride;
      if (stride == 0) return void(value = uniform(T(*entries), scratch));
      if (stride != 1)
        return Matrix<T>{scratch, 1, chunk.count}.fill(
            [=](Index, Index j) { return entries[j * stride]; });
      if constexpr (std::is_same_v<decltype(entries), T*>) {
        if (chunk.count % kLanes<T> == 0) return void(value.data = entries);
        each_vector<T>(chunk.count, [=](auto at) { store(scratch + at.first, at.read(entries)); });
      } else if constexpr (std::is_same_v<decltype(entries), Flag*>) {
        each_vector<T>(chunk.count, [=](auto at) {
          store(scratch + at.first, at.where(entries) ? splat<T>(1) : 0);
        });
      } else {
        std::copy_n(entries, chunk.count, scratch);
        std::fill(scratch + chunk.count, scratch + kLanes<T> * ceil_divide(chunk.count, kLanes<T>),
                  0);
      }
    });
    return value;
  }

  template <class T>
  static void write(const Tensor& x, Index offset, Range chunk, Value<T> value) {
    with_entries(x, [&](auto* entries) {
      entries += offset + chunk.first;
      if (!value.varies) return void(std::fill_n(entries, chunk.count, *value.data));
      std::copy_n(value.data, chunk.count, entries);
    });
  }

  template <class T>
  static Value<T> compute(const Step& step, const std::vector<Value<T>>& values, T* out,
                          Index count) {
    const Value<T> first = values[step.first], second = values[step.second],
                   third = values[step.third];
    const Index varies = first.varies | second.varies | third.varies, end = varies ? count : 1;
    const Vector<T> one = splat<T>(1), zero = {};
    auto each = [=](auto operation) {
#pragma GCC unroll 4
      for (Index j = 0; j < end; j += kLanes<T>)
        store(out + j, operation(first[j], second[j], third[j]));
      return Value<T>{out, varies};
    };
#define ENTRYWISE(name, value) \
  case Operation::name:        \
    return each([=](auto a, [[maybe_unused]] auto b, [[maybe_unused]] auto c) { return value; })
    switch (step.operation) {
      ENTRYWISE(kAdd, a + b);
      ENTRYWISE(kSubtract, a - b);
      ENTRYWISE(kMultiply, a * b);
      ENTRYWISE(kDivide, a / b);
      ENTRYWISE(kMaximum, b == b ? at_least(a, b) : b);
      ENTRYWISE(kMinimum, b == b ? at_most(a, b) : b);
      ENTRYWISE(kLess, a < b ? one : zero);
      ENTRYWISE(kAtMost, a <= b ? one : zero);
      ENTRYWISE(kEqual, a == b ? one : zero);
      ENTRYWISE(kWhere, a != zero ? b : c);
      ENTRYWISE(kAbs, magnitude<T>(a));
      ENTRYWISE(kSqrt, square_root<T>(a));
      ENTRYWISE(kExp, exponential_anywhere<T>(a));
      ENTRYWISE(kLog, logarithm<T>(a));
      default:
        return first;
    }
  }

  static double combined(const Step& step, double a, double b) {
    return step.operation != Operation::kLargest ? a + b : b == b ? at_least(a, b) : b;
  }

  template <class T>
  static void reduce(const Step& step, Value<T> row, Index count, bool begins, double& partial) {
    const bool adds = step.operation != Operation::kLargest;
    Vector<T> total = splat<T>(adds ? 0 : -kInfinity<T>);
    if (begins) partial = total[0];
    Mask<T> unordered = {};
    if (adds) {
      each_vector<T>(count, [&](auto at) { total += at.where(nullptr) ? row[at.first] : 0; });
    } else {
      each_vector<T>(count, [&](auto at) {
        const Vector<T> value = at.where(nullptr) ? row[at.first] : total;
        total = at_least(total, value), unordered |= value != value;
      });
    }
    if (sum(unordered)) partial = NAN;
    if (adds) partial += sum(total);
    for (Index k = 0; !adds && k < kLanes<T>; ++k) partial = combined(step, partial, total[k]);
  }

  template <class T>
  void finish(Index k, const std::vector<double>& partials, Index entries) const {
    const Index results = product_of(operands_[k].shape), each = partials.size() / results;
    for (Index r = 0; r < results; ++r) {
      double total = partials[r * each];
      for (Index p = 1; p < each; ++p) total = combined(steps_[k], total, partials[r * each + p]);
      static_cast<T*>(operands_[k].data)[r] =
          T(steps_[k].operation == Operation::kMean ? total / (entries / results) : total);
    }
  }

  Arguments& args_;
  std::vector<Step> steps_;
  std::vector<Tensor> operands_;  // each step's input or output, if it has one
  std::vector<Index> strided_;    // the steps whose tensor has the common shape
  std::vector<Index> shape_;
  PyObject* dtype_ = nullptr;
  Index fixed_axes_ = 0;  // some reduction keeps these
};

inline void formula(Arguments& args) { Formula(args).run(); }
