"""Comparing a fused kernel with its torch reference."""

import os
from contextlib import contextmanager

import pytest
import torch
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_trpca._runtime.trees import leaves
from torch_trpca.kernels import _backends
from torch_trpca.kernels._backends import using
from torch_trpca.kernels._native import builds

TRITON = os.environ.get("TRPCA_KERNELS") == "triton"
INTERPRETED = TRITON and os.environ.get("TRITON_INTERPRET") == "1"
BACKENDS = ["triton"] if TRITON else list(builds())
DEVICE = torch.device("cuda" if TRITON and not INTERPRETED else "cpu")

needs_native = pytest.mark.skipif(not builds(), reason="the C++ kernels were not built")
needs_backend = pytest.mark.skipif(not BACKENDS, reason="the C++ kernels were not built")

seeds = st.integers(0, 1 << 16)
dtypes = st.sampled_from([torch.float32, torch.float64])
# Around vectors, tiles and runs of columns.
lengths = st.sampled_from([1, 2, 7, 16, 33, 95, *([131, 261] if INTERPRETED else [481, 1030])])


class Draws:
    """Random tensors, each laid out in memory in a way of its own."""

    def __init__(self, seed, dtype=torch.float64):
        self.rng, self.dtype = torch.Generator().manual_seed(seed), dtype

    def integer(self, below):
        return int(torch.randint(below, (), generator=self.rng))

    def indices(self, size, count):
        return self.laid_out(torch.randint(size, (count,), generator=self.rng))

    def normal(self, *shape):
        return self.laid_out(torch.randn(shape, generator=self.rng, dtype=self.dtype))

    def positive(self, *shape):
        return self.laid_out(0.5 + torch.rand(shape, generator=self.rng, dtype=self.dtype))

    def mask(self, *shape):
        """The first row is empty."""
        flags = torch.rand(shape, generator=self.rng) < 0.7
        flags.view(-1, shape[-1])[0] = False
        return self.laid_out(flags)

    def laid_out(self, x):
        x, layout = x.to(DEVICE), self.integer(4)
        if layout == 1:
            axes = list(reversed(range(x.ndim)))
            return x.permute(axes).contiguous().permute(axes)
        if layout == 2:
            return x.repeat_interleave(2, -1)[..., ::2]
        return torch.cat([x[..., :1], x], -1)[..., 1:] if layout == 3 else x


@contextmanager
def serving(backend):
    """Use a back end, and list the kernels that it runs."""
    served = []

    def noted(name, found):
        served.extend([name] * (found is not NotImplemented))
        return found

    class Spy:
        def __getattr__(self, name):
            return lambda *args: noted(name, getattr(builds()[backend], name)(*args))

    with using(backend), pytest.MonkeyPatch.context() as patch:
        if backend == "triton":
            from torch_trpca.kernels import _triton

            run = _triton.run
            patch.setattr(_triton, "run", lambda name, calls: noted(name, run(name, calls)))
        else:
            patch.setattr(_backends, "builds", lambda: {backend: Spy()})
        yield served


def served_by(backend, name, function, *args):
    """Call a function, and make sure that the kernel of this name served it."""
    with serving(backend) as served:
        found = function(*args)
    assert name in served, function
    return found


def assert_agree(found, expected, epsilons=200):
    """To so many rounding errors of each result's largest finite entry."""
    for ours, theirs in zip(leaves(found), leaves(expected), strict=True):
        tolerance = 0
        if epsilons and theirs.is_floating_point():
            dtype = min(
                (t.dtype for t in leaves(expected) if t.is_floating_point()),
                key=lambda d: d.itemsize,
            )
            tolerance = (
                epsilons
                * torch.finfo(dtype).eps
                * float(theirs.detach().nan_to_num(0, 0, 0).abs().max())
            )
        assert_close(ours, theirs, rtol=0, atol=tolerance, equal_nan=True)


def assert_matches_reference(kernel, *args, epsilons=200, name=None):
    with using("torch"):
        expected = kernel(*args)
    for backend in BACKENDS:
        assert_agree(served_by(backend, name or kernel.__name__, kernel, *args), expected, epsilons)
