"""Our solver for data with no exact rank."""

from collections.abc import Sequence

from ...tensors._order import check_smooth
from ...tensors._source import Source
from ...tensors._tucker import stack_tuckers
from .._engine.empty_slices import with_mean_slices
from .._engine.loop import Fit, Run
from .._engine.solver import Solver
from .._result import Join
from .fit import fit_by_shrinkage


class ShrinkageTucker(Solver):
    """Keeps every component, and shrinks each by how far it stands above the noise.

    For X, `(*batch, d_0, …, d_n)`, with the mask P and S the product of a scale for each slice, a
    step at the level τ is

        u⁺ = P ∘ ψ(X − L + u)          R = (L + 2u⁺ − u) / S
        C = R ×_k U_kᵀ                 L⁺ = S ∘ ((g(p) ∘ C) ×_k U_k)

    where U_k follows R's singular vectors, or is the cosine basis of an ordered mode, and p is C²,
    averaged over neighbouring indices, over τ. While τ falls to the noise, ψ clips and
    g = (1 − p^−½)₊. Then ψ weighs outliers away and g = (1 − 1/p)₊. Hidden entries set τ, ψ and S,
    and judge the fit. L is a `TuckerTensor`.

    Args:
        smooth: the modes whose neighbouring slices are alike, as along time or space. True finds
            them, which needs a `tol`.
        tol: errors under this share of the data's spread count as none. None runs `max_iter` steps
            with all components, on a whole batch at once.
        max_iter: the most steps to take.
        seed: fixes the hidden entries and the first bases.
        learnable: multiply each step's τ and the width of its ψ by parameters, `log_level` and
            `log_width`, that start at 1.

    Raises:
        TypeError: an option has the wrong type.
        ValueError: an option is out of range.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, truth = trpca.datasets.planted_tucker((40,) * 3, 3, outlier_rate=0.1, noise=0.05)
        >>> result = trpca.ShrinkageTucker()(x)
        >>> error = (result.low_rank.to_dense() - truth.to_dense()).std() / truth.to_dense().std()
        >>> result.converged, bool(error < 0.03)
        (True, True)

    References:
        The method is this library's own, described in the manual's page on solvers.
    """

    _remedy = "use decompose, which copes with more outliers and with tall peaks"

    def __init__(
        self,
        *,
        smooth: bool | Sequence[int] = False,
        tol: float | None = 1e-5,
        max_iter: int = 200,
        seed: int = 0,
        learnable: bool = False,
    ) -> None:
        super().__init__(tol, max_iter, seed, learnable)
        self.smooth = check_smooth(smooth)
        if smooth is True and tol is None:
            raise ValueError(
                "smooth=True has to look at the data, which tol=None rules out; name the ordered "
                "modes, as in smooth=(0,)"
            )
        self._learn("log_level")
        self._learn("log_width")

    @property
    def _join_members(self) -> Join | None:
        return None if self.tol is None else stack_tuckers

    def _fit(self, source: Source, run: Run) -> Fit:
        return with_mean_slices(fit_by_shrinkage(source, run, self.seed, self.smooth).fit, source)
