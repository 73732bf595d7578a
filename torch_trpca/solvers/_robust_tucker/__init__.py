"""Our own solver, and `decompose`, which runs it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime.ticker import every_second
from ...tensors._arrays import Array
from ...tensors._checks import check_rank, parameter_count, tucker_rank
from ...tensors._slab import slab_source
from ...tensors._source import Source
from ...tensors._tucker import TuckerTensor, stack_tuckers
from .._engine.call import Call, Callback, Progress
from .._engine.empty_slices import mean_slices, with_mean_slices
from .._engine.loop import Algorithm, Fit, Run
from .._engine.solver import Solver
from .._result import Join, Result
from .._verdict.audit import Verdict
from .choice import Choice
from .sample import Stage, affordable_rank
from .search import require_concrete
from .slabs import estimate_rank
from .stages import Stages


class RobustTucker(Solver):
    """Robust Tucker fitting by reweighted least squares: for noise, gaps and many outliers.

    For X, `(*batch, d_0, …, d_n)`, it minimises Σ ρ((X − L) / w) over the observed entries, with
    Tukey's biweight ρ and a width w that follows each slice's residuals. It fits sampled fibers,
    whose number grows until more would not help. Where the first fit leaves doubt, others start
    from least absolute deviations, and the best is kept. Without a rank, data that has no exact
    one gets the fit of `ShrinkageTucker`, if there is room for eight copies of it.

    Args:
        rank: the Tucker rank, one per mode or one for all. None estimates it.
        tol: stop once L is this close, relatively, to where it is heading, or as close as the
            noise allows. None runs `max_iter` steps from a single start.
        max_iter: the most steps to take, over all samples and starts.
        seed: fixes the sample.
        learnable: multiply each step's widths by a parameter, `log_width`, that starts at 1.
        gradient: "exact" is that of the steps. "detached" is that of the fit with its weights held,
            which is smoother and far quicker.

    Raises:
        TypeError: an option has the wrong type.
        ValueError: an option is out of range.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, truth = trpca.datasets.planted_tucker((40, 40, 40), 2, outlier_rate=0.5)
        >>> result = trpca.RobustTucker(2)(x)
        >>> result.converged, torch.allclose(result.low_rank[0], truth[0], atol=0.01)
        (True, True)

    References:
        The method is this library's own, and the manual's page on the default solver has its
        equations. It samples fibers as Cai, Chao, Huang and Needell do.
    """

    _reads_a_sample = True
    _remedy = "check the rank (rank=None estimates it), and mask any slices that are all outliers"

    def __init__(
        self,
        rank: int | Sequence[int] | None = None,
        *,
        tol: float | None = 1e-5,
        max_iter: int = 500,
        seed: int = 0,
        learnable: bool = False,
        gradient: str = "exact",
    ) -> None:
        super().__init__(tol, max_iter, seed, learnable, gradient)
        self.rank = None if rank is None else check_rank(rank)
        self._learn("log_width")

    @property
    def _join_members(self) -> Join | None:
        return stack_tuckers if self.rank is None else None

    def forward(
        self,
        x: Array,
        *,
        mask: Array | None = None,
        batch_dims: int = 0,
        callback: Callback | None = None,
        device: torch.device | str | None = None,
        group: Any = None,
    ) -> Result:
        """Split x into a low-rank part and outliers.

        Args:
            x: `(*batch, d_0, …, d_n)`, in memory or on disk. It is not modified.
            mask: true where an entry was observed; broadcasts to x's shape.
            batch_dims: how many leading axes index independent problems.
            callback: called after each step, as for every solver.
            device: where to compute and to leave the result, if not where x is.
            group: a `torch.distributed` process group, all of whose processes make this call. Each
                passes its own slab along the first mode, and gets the result for that slab.

        Returns:
            A `Result` whose `low_rank` is a `TuckerTensor` of x's shape.

        Raises:
            TypeError: x is not an array of real numbers.
            ValueError: the rank or the mask does not suit x, or an observed entry is NaN or
                infinite. With `tol=None`, such a member of a tensor gives NaN instead.
            MemoryError: a high rank needs all of x, and that cannot fit.
        """
        call = Call(x, mask, batch_dims, self._learned(), callback, device, group=group)
        return self._dispatch(call)

    def _problem(self, call: Call) -> tuple[Source, Algorithm]:
        if call.group is None:
            return super()._problem(call)
        if call.batch_dims or self.learnable:
            raise ValueError(
                "a group solves one tensor, without learning; drop batch_dims and learnable"
            )
        return slab_source(call.x, call.mask, call.device, call.group, repr(self)), self._fit_slab

    def _fit_slab(self, source: Source, run: Run) -> Fit:
        rank = estimate_rank(source, self.seed) if self.rank is None else self.rank
        rank = tucker_rank(rank, source.whole_shape)
        if affordable_rank(rank) != rank:
            raise ValueError(
                f"rank {rank} is too high for a group; lower it to {affordable_rank(rank)}"
            )
        return Stages(source, run, self.seed).fit(rank)

    def _fit(self, source: Source, run: Run) -> Fit:
        if self.rank is None:
            require_concrete(source)
            return with_mean_slices(Choice(source, run, self.seed).fit(), source)
        rank = _checked_rank(self.rank, source, run)
        return with_mean_slices(Stages(source, run, self.seed).fit(rank), source)

    def _steps(self, source: Source, run: Run) -> TuckerTensor:
        assert self.rank is not None
        rank = _checked_rank(self.rank, source, run)
        fitter = Stages(source, run, self.seed).fitter(rank, Stage.FIRST)
        return mean_slices(fitter.low_rank(fitter.polish(fitter.begin(rank))), source).low_rank

    def _judge(self, source: Source, run: Run, low_rank: TuckerTensor, history: Tensor) -> Verdict:
        fitter = Stages(source, run, self.seed).fitter(low_rank.rank, Stage.FIRST)
        return with_mean_slices(Fit(low_rank, fitter.judge(low_rank)), source).verdict


def _checked_rank(given: int | tuple[int, ...], source: Source, run: Run) -> tuple[int, ...]:
    rank = tucker_rank(given, source.shape)
    run.warn_if_saturated(rank, parameter_count(rank, source.shape))
    return rank


def decompose(
    x: Array,
    rank: int | Sequence[int] | None = None,
    *,
    mask: Array | None = None,
    seed: int = 0,
    progress: bool = False,
    device: torch.device | str | None = None,
    group: Any = None,
) -> Result:
    """Split a matrix or a tensor into a low-rank part and sparse outliers, at a rank that it finds.

    Args:
        x: `(d_0, …, d_n)`, as a tensor, a NumPy array (masked or mapped too), an HDF5 dataset, a
            Zarr array, or a DataFrame or DataArray, whose NaN are missing. It is not modified, and
            of a large one with an exact rank, or one too large to hold, only a sample is read.
        rank: the Tucker rank, one per mode or one for all. None estimates it, and shrinks the
            components of data that has no exact rank.
        mask: true where an entry was observed; broadcasts to x's shape.
        seed: fixes the result.
        progress: count the steps on standard error.
        device: where to compute, if not where x is.
        group: the `torch.distributed` processes that each pass a slab along the first mode.

    Returns:
        A `Result`: `result.split(x)` gives both parts as dense tensors of x's shape.

    Raises:
        TypeError: x is not an array of real numbers.
        ValueError: an observed entry is NaN or infinite, or the rank or the mask does not suit x.
        MemoryError: a high rank needs all of x, and that cannot fit.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, truth = trpca.datasets.planted_tucker((40, 40, 40), 2)
        >>> result = trpca.decompose(x)
        >>> result.low_rank.rank, torch.allclose(result.split(x)[0], truth.to_dense(), atol=0.01)
        ((2, 2, 2), True)

    References:
        See `RobustTucker`, which this runs, and `ShrinkageTucker`.
    """
    solver = RobustTucker(rank, seed=seed)
    if not progress:
        return solver(x, mask=mask, device=device, group=group)
    from tqdm.auto import tqdm  # slow to import

    with tqdm(desc="decompose", unit=" steps") as bar, every_second(bar.refresh):

        def show(step: Progress) -> None:
            bar.set_postfix_str(f"rank {step.low_rank.rank}, change {step.residual:.1e}", False)
            bar.update()

        return solver(x, mask=mask, callback=show, device=device, group=group)
