// The kernels of `_ring.py` and `_ring_fit.py`.
#pragma once

#include "regression.h"
#include "statistics.h"

template <class T>
struct Ring {
  std::vector<Tensor> cores;
  std::vector<Index> sizes;

  explicit Ring(Arguments& args) {
    for (Index count = args.unpack(); count--;) {
      cores.push_back(args.tensor());
      if (cores.back().dtype != cores[0].dtype) throw Declined();
      require(cores.back().shape.size() == 4, "a ring's core has four axes");
      sizes.push_back(cores.back().shape[2]);
    }
    for (size_t m = 0; m < cores.size(); ++m)
      require(cores[m].shape[3] == cores[(m + 1) % cores.size()].shape[1] &&
                  cores[m].shape[0] == cores[0].shape[0],
              "the cores do not close a ring");
    args['b'] = cores[0].shape[0];
  }

  // Read some `Fibers`, and make their sizes those of the axes p, d and n.
  Fibers fibers(Arguments& args) const {
    Fibers found = read_fibers(args, sizes);
    describe(found, args);
    return found;
  }
  void describe(const Fibers& fibers, Arguments& args) const {
    const std::vector<Index>& shape = cores[fibers.mode].shape;
    args['p'] = shape[1] * shape[3], args['d'] = shape[2], args['n'] = fibers.points.count;
  }

  // Some slices of a core, each flattened into a column.
  template <class Lookup>
  Block<T> slices(Index mode, Index b, Index count, Lookup index) const {
    const Tensor& core = cores[mode];
    const Index right = core.shape[3], *strides = core.strides.data(), step = strides[2];
    Block<T> found(core.shape[1] * right, count, false);
    for (Index k = 0; k < found.rows; ++k) {
      const T* entries = static_cast<T*>(core.data) + b * strides[0] + k / right * strides[1] +
                         k % right * strides[3];
      T* target = found.row(k);
      for (Index j = 0; j < count; ++j) target[j] = entries[index(j) * step];
    }
    return found;
  }
  Block<T> rows(Index mode, Index b) const {
    return slices(mode, b, sizes[mode], [](Index i) { return i; });
  }

  // Write a run of the design's columns.
  void design(const Fibers& fibers, Index b, Range run, const Matrix<T>& out) const {
    const Index order = cores.size(), mode = fibers.mode, left = cores[mode].shape[1],
                right = cores[mode].shape[3];
    auto on_fibers = [&](Index m) {
      const std::vector<Index> at = fibers.points.along(m - (m > mode), run);
      return slices(m, b, run.count, [places = at.data()](Index j) { return places[j]; });
    };
    Block<T> chain = on_fibers((mode + 1) % order);
    for (Index m = (mode + 2) % order; m != mode; m = (m + 1) % order) {
      const Index r = cores[m].shape[1], s = cores[m].shape[3];
      Block<T> factor = on_fibers(m), next(right * s, run.count);
      for (Index k = 0; k < next.rows; ++k)
        for (Index c = 0; c < r; ++c)
          multiply_entries<true>(chain.row(k / s * r + c), factor.row(c * s + k % s), next.row(k),
                                 run.count);
      chain = std::move(next);
    }
    for (Index k = 0; k < chain.rows; ++k)
      std::copy_n(chain.row(k % right * left + k / right), run.count, out.row(k) + run.first);
  }
  Block<T> design(const Fibers& fibers, Index b) const {
    const std::vector<Index>& shape = cores[fibers.mode].shape;
    Block<T> out(shape[1] * shape[3], fibers.points.count, false);
    const Runs runs = column_runs(out.columns);
    in_parallel(runs.count, 2 * out.rows * out.columns,
                [&](Index r) { design(fibers, b, runs[r], out); });
    return out;
  }
};

template <class T>
void ring_design(Arguments& args) {
  const Ring<T> ring(args);
  const Fibers fibers = ring.fibers(args);
  const auto out = args.output<T>("bpn");
  each_run_of_fibers(args, 2 * args['p'],
                     [&](Index b, Range run) { ring.design(fibers, b, run, out[b]); });
}

template <class T>
void refit_core(Arguments& args) {
  const Ring<T> ring(args);
  const Fibers fibers = ring.fibers(args);
  Regression<T> all;
  all.read_rows(args);
  const T ridge = T(args.number()), shrinkage = T(args.number());
  const auto fraction = args.batch<T>("b");
  const auto out = args.output<T>("bpd");
  args.run(all.members, all.entries(), [&](Index b) {
    const Block<T> design = ring.design(fibers, b), rows = ring.rows(fibers.mode, b),
                   prior_term(rows.rows, rows.columns, false),
                   change(rows.rows, rows.columns, false);
    const T energy = T(square_sum(design)), pull = energy * shrinkage / rows.rows,
            penalty = at_least(energy * ridge + pull, std::sqrt(std::numeric_limits<T>::min()));
    prior_term.fill([&](Index k, Index i) { return shrinkage ? -pull * rows(k, i) : 0; });
    regress(
        Member<T>{all, b, design, rows},
        [=](Index k, Index c, Index) { return k == c ? penalty : 0; }, prior_term, change);
    out[b].fill([&](Index k, Index i) { return rows(k, i) + fraction(b) * change(k, i); });
  });
}

template <class T>
void ring_misfits(Arguments& args) {
  const Ring<T> ring(args);
  const double share = args.number(), divisor = args.number();
  for (Index count = args.unpack(); count--;) {
    require(args.unpack() == 3, "expected fibers, their values and their mask");
    const Fibers fibers = ring.fibers(args);
    const auto values = args.rows<T>("bdn");
    const auto observed = args.rows<Flag>("?bdn");
    const auto fitted = args.output<T>("bdn");
    const Index rows = args['d'], columns = args['n'];
    const Block<T> memory(args['b'] * rows, columns, false);
    const Batch<T> sizes = {
        memory.data, fitted.shape, {rows * memory.row_stride, memory.row_stride, 1}};
    args.run(args['b'], args['b'] * rows * columns, [&](Index b) {
      multiply<false>(ring.rows(fibers.mode, b).transposed(), ring.design(fibers, b), sizes[b]);
      for (Index i = 0; i < rows; ++i)
        each_vector<T>(columns, [&](auto at) {
          const Vector<T> model = at.read(&sizes(b, i));
          at.write(&fitted(b, i), model);
          at.write(&sizes(b, i), magnitude<T>(at.read(&values(b, i)) - model));
        });
    });
    low_mean_of(args, sizes, observed, share, divisor);
  }
}
