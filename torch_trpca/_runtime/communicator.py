"""The processes that share a tensor, and the sums they take together."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, distributed

# gloo raises a plain RuntimeError for these, as it does for a wrong call.
_LOST_PEER = re.compile(r"by peer|broken pipe|timed out|timeout|remote process", re.IGNORECASE)


class Communicator:
    """A single process, for which every reduction changes nothing."""

    size, index = 1, 0

    def sum(self, x: Tensor) -> Tensor:
        return x

    def max(self, x: Tensor) -> Tensor:
        return x

    def geometric_mean(self, x: Tensor, weight: Tensor | float) -> Tensor:
        """The weighted geometric mean of positive numbers."""
        return x

    def any(self, flag: bool, device: torch.device) -> bool:
        return flag

    def all_gather(self, item: Any) -> list[Any]:
        """Every process's item."""
        return [item]

    @contextmanager
    def shared_errors(self) -> Iterator[None]:
        """Raise on every process if the block fails on one, so that none waits."""
        yield


SINGLE_PROCESS = Communicator()


class GroupCommunicator(Communicator):
    def __init__(self, group: Any, device: torch.device) -> None:
        if not distributed.is_available() or not isinstance(group, distributed.ProcessGroup):
            raise TypeError(
                f"group must be a process group; got {group!r}. Call "
                "torch.distributed.init_process_group, then pass torch.distributed.group.WORLD"
            )
        self._group, self.size, self.index = group, group.size(), group.rank()
        self._device, self._ended = device, False

    def _collective(self, function: Callable, *args: Any, **kwargs: Any) -> None:
        self._check_in()
        self._exchange(function, *args, **kwargs)

    def _check_in(self, failure: Exception | None = None) -> None:
        """Meet the others, as before each collective: one that fails cannot know which is next."""
        failed = torch.full((1,), int(failure is not None), device=self._device)
        self._exchange(distributed.all_reduce, failed, distributed.ReduceOp.MAX)
        if not failed:
            return
        self._ended = True
        reports: list[Any] = [None] * self.size
        own = failure and (isinstance(failure, ValueError | TypeError | MemoryError), str(failure))
        self._exchange(distributed.all_gather_object, reports, own)
        if failure is None:
            index, (rejected, message) = next((k, r) for k, r in enumerate(reports) if r)
            if rejected:
                raise ValueError(f"process {index} rejected its input: {message}")
            raise RuntimeError(f"process {index} failed: {message}")

    def _exchange(self, function: Callable, *args: Any, **kwargs: Any) -> None:
        try:
            # NCCL sends objects through the current device, which would be GPU 0 in every process.
            with torch.cuda.device(self._device) if self._device.type == "cuda" else nullcontext():
                function(*args, group=self._group, **kwargs)
        except RuntimeError as error:
            self._ended = True
            if not _LOST_PEER.search(str(error)):
                raise
            raise RuntimeError(
                "another process died, or did not answer within the group's timeout; see its log, "
                f"and start them all again. The cause: {error}"
            ) from error

    def _reduced(self, x: Tensor, operation: Any) -> Tensor:
        total = x.clone(memory_format=torch.contiguous_format)
        self._collective(distributed.all_reduce, total, operation)
        return total

    def sum(self, x: Tensor) -> Tensor:
        return self._reduced(x, distributed.ReduceOp.SUM)

    def max(self, x: Tensor) -> Tensor:
        return self._reduced(x, distributed.ReduceOp.MAX)

    def geometric_mean(self, x: Tensor, weight: Tensor | float) -> Tensor:
        weights = (x.new_ones(()) * weight).clamp_min(1e-9)
        logs = x.clamp_min(torch.finfo(x.dtype).tiny).log() * weights
        totals = self.sum(torch.cat([logs.flatten(), weights.flatten()]))
        return (totals[: x.numel()].view_as(x) / totals[x.numel() :].view_as(weights)).exp()

    def any(self, flag: bool, device: torch.device) -> bool:
        return bool(self.max(torch.full((1,), int(flag), device=device)))

    def all_gather(self, item: Any) -> list[Any]:
        items = [None] * self.size
        self._collective(distributed.all_gather_object, items, item)
        return items

    def gather(self, item: Any) -> list[Any] | None:
        """Every process's item, on the first process alone."""
        items = None if self.index else [None] * self.size
        self._collective(distributed.gather_object, item, items, group_dst=0)
        return items

    @contextmanager
    def shared_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._ended:
                self._check_in(error)
            raise
        self._check_in()
