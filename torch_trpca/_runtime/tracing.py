"""Whether autograd, `torch.func` or the compiler is following a tensor."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor
from torch.autograd import forward_ad

# `Tensor.detach` where a gradient takes a statistic for a constant, and else the identity.
Held = Callable[[Tensor], Tensor]


def is_concrete(x: Tensor) -> bool:
    """Whether the host may read x's values: false while tracing and on fake devices."""
    return not (torch.compiler.is_compiling() or x.is_meta or type(x).__name__ == "FakeTensor")


def transforms_active() -> bool:
    """Whether `torch.func` or forward-mode autograd may be following any tensor."""
    return forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active()


def is_transformed(x: Tensor) -> bool:
    """Whether one of them follows x."""
    if not transforms_active():
        return False
    wrapped = torch._C._functorch.is_functorch_wrapped_tensor(x)
    return wrapped or forward_ad.unpack_dual(x).tangent is not None


def refuse_vmap(x: object) -> None:
    """Raise if `torch.vmap` maps over x, under whatever other transforms."""
    if torch.compiler.is_compiling():
        return
    functorch = torch._C._functorch
    while isinstance(x, Tensor) and functorch.is_functorch_wrapped_tensor(x):
        if functorch.is_batchedtensor(x):
            raise RuntimeError(
                "torch.vmap cannot follow code that branches on the data; pass the whole batch, as "
                "in RobustTucker(rank)(batch, batch_dims=1), or loop over its members"
            )
        x = functorch.get_unwrapped(x)


def refuse_jit_trace() -> None:
    if torch.jit.is_tracing():
        raise RuntimeError(
            "torch.jit.trace would record a solver's answer to this one input as a constant; use "
            "torch.export.export or torch.compile, on a solver with tol=None"
        )


def is_tracked(*tensors: Tensor) -> bool:
    """Whether autograd, `torch.func` or a tracer records operations on any of these."""
    return any(
        not is_concrete(x) or (x.requires_grad and torch.is_grad_enabled()) or is_transformed(x)
        for x in tensors
    )


def needs_plain_gradient(*tensors: Tensor) -> bool:
    """Whether autograd follows any of these, and nothing else does."""
    plain = torch.is_grad_enabled() and not transforms_active() and is_concrete(tensors[0])
    return plain and any(x.requires_grad for x in tensors)


def can_write_in_place(*tensors: Tensor) -> bool:
    """Whether an operation on these may overwrite a temporary, or use an `out=` buffer."""
    return not is_tracked(*tensors)


def untracked() -> AbstractContextManager:
    """Skip autograd's bookkeeping, a sixth of the cost of a small operation, if none is tracked.

    Unlike `inference_mode`, this leaves results that the caller can use in autograd later.
    """
    return getattr(torch._C, "_AutoDispatchBelowADInplaceOrView", nullcontext)()


def is_any(flags: Tensor) -> bool:
    """It waits for the device."""
    return bool(flags if flags.numel() == 1 else flags.any())


def may_be_any(flags: Tensor) -> bool:
    """Whether work on the flagged entries cannot be skipped. It waits for the device."""
    return not is_concrete(flags) or is_any(flags)
