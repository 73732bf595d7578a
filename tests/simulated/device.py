"""A device that holds real values, enforces CUDA's rules, and counts launches and waits.

Registering it changes torch for the whole process, so its tests have a process of their own.
"""

import collections
import traceback
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten

# These have to know a result on the host. The factorisations check that they succeeded.
_READS = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"}
_READS |= {"_unique2", "unique_dim", "unique_consecutive"}
_FACTORISATIONS = {"_linalg_eigh", "_linalg_svd", "_linalg_check_errors", "linalg_pinv"}
_FREE = {"empty", "empty_strided", "empty_like", "new_empty", "new_empty_strided", "_unsafe_view"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_COPIES = {"_to_copy", "copy_", "_copy_from"}


class Counts:
    """Launches and waits by their cause, and the sizes of uploads in bytes."""

    def __init__(self):
        self.launches, self.waits, self.uploads = collections.Counter(), collections.Counter(), []


class _Device:
    counts = Counts()
    refuses = None  # a function of the operation's name and its tensors, that may raise


@contextmanager
def counting():
    _Device.counts = Counts()
    try:
        yield _Device.counts
    finally:
        _Device.counts = Counts()


@contextmanager
def refusing(rule):
    """Have `rule(name, tensors)` see each operation's arguments and results, and perhaps raise."""
    _Device.refuses = rule
    try:
        yield
    finally:
        _Device.refuses = None


def count_launch(name):
    _Device.counts.launches[name, _caller()] += 1


def _caller():
    for frame, line in traceback.walk_stack(None):
        path = frame.f_code.co_filename.rpartition("torch_trpca/")[2]
        if path.startswith(("solvers", "tensors", "tasks", "io", "cli")):
            return f"{path}:{frame.f_code.co_name}:{line}"
    return ""


class Simulated(Tensor):
    """`host` has the values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        self = Tensor._make_wrapper_subclass(
            cls, host.shape, **layout, dtype=host.dtype, device=DEVICE
        )
        self.host = host
        torch._C._set_conj(self, host.is_conj())
        torch._C._set_neg(self, host.is_neg())
        return self

    def __repr__(self):
        return f"Simulated({self.host!r})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, *args, **kwargs or {})


def on_host(tree):
    """The values, without a wait."""
    return tree_map_only(Simulated, lambda x: x.host, tree)


def _run(function, *args, **options):
    # Launches are counted at the level of the operations that have kernels.
    if (composed := function.decompose(*args, **options)) is not NotImplemented:
        return composed
    name = function.overloadpacket.__name__
    if name == "_copy_from":
        return _run(aten.copy_.default, args[1], args[0], *args[2:])
    tensors = [x for x in tree_leaves((args, options)) if isinstance(x, Tensor)]
    target = args[0].device if name == "copy_" else options.get("device") or DEVICE
    if name in _COPIES:
        _count_copy(args[name == "copy_"], target, options.get("non_blocking") or any(args[2:]))
    else:
        _count_operation(function, name, args, tensors)
    if options.get("device"):
        options = options | {"device": "cpu", "pin_memory": None}
    found = function(*on_host(args), **on_host(options))
    if _Device.refuses:
        _Device.refuses(name, [x for x in (*tensors, *tree_leaves(found)) if torch.is_tensor(x)])
    given = {id(on_host(x)): x for x in tensors if function._schema.is_mutable}

    def returned(host):
        if (same := given.get(id(host))) is None:
            return host if target.type == "cpu" else Simulated(host)
        if (same.shape, same.stride()) != (host.shape, host.stride()):
            same.data = Simulated(host)
        return same

    return tree_map_only(Tensor, returned, found)


def _count_copy(source, target, non_blocking):
    count_launch("copy")
    if source.device.type == "cpu":
        _Device.counts.uploads.append(source.nbytes)
    if source.device.type != target.type and (target.type == "cpu" or not non_blocking):
        _Device.counts.waits["download" if target.type == "cpu" else "upload", _caller()] += 1


def _count_operation(function, name, args, tensors):
    indices = [i for i in args[1] if i is not None] if name in _INDEXING else []
    strays = [x for x in tensors if x.device.type == "cpu" and x.ndim]
    writes = function._schema.is_mutable or name in _INDEXING
    if any(all(x is not i for i in indices) for x in strays) or (
        writes and torch.is_tensor(args[0]) and args[0].device.type == "cpu"
    ):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
    if strays or name in _READS | _FACTORISATIONS or any(i.dtype == torch.bool for i in indices):
        _Device.counts.waits[name, _caller()] += 1
    if not (function.is_view or name in _FREE or torch.Tag.inplace_view in function.tags):
        count_launch(name)


backend_registration._setup_privateuseone_for_python_backend("sim")
DEVICE = torch.device("sim", 0)
_library = torch.library.Library("_", "IMPL")
_library.fallback(_run, "PrivateUse1")
# `torch.tensor` and indexing by a list reach these with Python's dispatch switched off.
_aten_library = torch.library.Library("aten", "IMPL")
for _operation in (aten.empty.memory_format, aten.empty_strided.default, aten._copy_from.default):
    _aten_library.impl(_operation, partial(_run, _operation), "PrivateUse1")
