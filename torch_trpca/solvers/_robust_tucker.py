"""Our own solver, and `decompose`, which runs it."""

from collections.abc import Sequence

from ..tensors._checks import check_rank, parameter_count, tucker_rank
from ..tensors._source import Array, Source
from ..tensors._tucker import stack_tuckers
from ._driver import Progress, Run
from ._result import Join, Result
from ._solver import Fit, Solver
from ._tucker_stages import fit_dense, fit_fibers, fit_unknown_rank, prefers_dense
from ._warnings import warn_if_saturated


class RobustTucker(Solver):
    """Robust Tucker fitting by reweighted least squares: for noise, gaps and many outliers.

    For X, `(*batch, d_0, …, d_n)`, it minimises Σ ρ((X − L) / w) over the observed entries, with
    Tukey's biweight ρ and a width w that follows each slice's residuals. Low ranks are fitted on
    sampled fibers, whose number grows until more would not help. High ranks, which real data
    often has, are fitted on the whole tensor.

    Args:
        rank: the Tucker rank, one per mode or one for all. None estimates it.
        tol: stop once L is this close, relatively, to where it is heading, or as close as the
            noise allows. None runs `max_iter` steps on a sample of fixed size.
        max_iter: the most steps to take, over all sample sizes.
        seed: fixes the sample.
        learnable: multiply each step's widths by a parameter, `log_width`, that starts at 1.
    """

    _remedy = "check the rank (rank=None estimates it), and mask any slices that are all outliers"

    def __init__(
        self,
        rank: int | Sequence[int] | None = None,
        *,
        tol: float | None = 1e-5,
        max_iter: int = 500,
        seed: int = 0,
        learnable: bool = False,
    ) -> None:
        super().__init__(tol, max_iter, seed, learnable)
        self.rank = None if rank is None else check_rank(rank)
        self._learn("log_width")

    @property
    def _join_members(self) -> Join | None:
        return stack_tuckers if self.rank is None else None

    def _fit(self, source: Source, run: Run) -> Fit:
        if self.rank is None:
            return fit_unknown_rank(source, run, self.seed)
        rank = tucker_rank(self.rank, source.shape)
        warn_if_saturated(rank, parameter_count(rank, source.shape), source)
        if prefers_dense(rank, source):
            return fit_dense(source, run, rank, self.seed)
        return fit_fibers(source, run, rank, self.seed)


def decompose(
    x: Array,
    rank: int | Sequence[int] | None = None,
    *,
    mask: Array | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Result:
    """Split x, `(d_0, …, d_n)`, into a low-rank part and sparse outliers, with nothing to tune.

    Args:
        x: a tensor, NumPy array or masked array of order 2 or more. It is not modified.
        rank: the Tucker rank, one per mode or one for all. None estimates it.
        mask: true where an entry was observed; broadcasts to x's shape.
        seed: fixes the result.
        progress: count the steps on standard error.

    Returns:
        A `Result`: `result.split(x)` gives both parts as dense tensors of x's shape.
    """
    solver = RobustTucker(rank, seed=seed)
    if not progress:
        return solver(x, mask=mask)
    from tqdm.auto import tqdm  # slow to import

    with tqdm(desc="decompose", unit=" steps") as bar:

        def show(step: Progress) -> None:
            bar.set_postfix_str(f"rank {step.low_rank.rank}, change {step.residual:.1e}", False)
            bar.update()

        return solver(x, mask=mask, callback=show)
