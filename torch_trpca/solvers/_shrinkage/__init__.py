"""Our solver for data with no exact rank."""

from collections.abc import Sequence

from torch import Tensor

from ...tensors._checks import check_modes
from ...tensors._source import Source
from ...tensors._tucker import TuckerTensor, stack_tuckers
from .._engine.empty_slices import mean_slices, with_mean_slices
from .._engine.loop import Fit, Run
from .._engine.solver import Solver
from .._result import Join
from .._verdict.audit import Verdict
from .fit import fit_by_shrinkage, judge_layer, standard_form
from .layer import Layer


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
        tol: errors under this share of the data's spread count as none. None makes it a layer:
            `max_iter` steps on a whole batch at once, whose τ and ψ follow the residuals. Eight do.
        max_iter: the most steps to take.
        seed: fixes the hidden entries and the first bases.
        learnable: multiply each step's τ and the width of its ψ by parameters, `log_level` and
            `log_width`, that start at 1; and with `tol=None` its length, by `log_step`.
        gradient: "detached" holds the widths, τ, g and the bases constant, which makes it smooth
            and quick. "exact" follows them too.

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

    _copies_per_step = 16
    _remedy = "use decompose, which copes with more outliers and with tall peaks"

    def __init__(
        self,
        *,
        smooth: bool | Sequence[int] = False,
        tol: float | None = 1e-5,
        max_iter: int = 200,
        seed: int = 0,
        learnable: bool = False,
        gradient: str = "detached",
    ) -> None:
        super().__init__(tol, max_iter, seed, learnable, gradient)
        self.smooth = check_modes("smooth", smooth, "the ordered")
        if smooth is True and tol is None:
            raise ValueError(
                "smooth=True has to look at the data, which tol=None rules out; name the ordered "
                "modes, as in smooth=(0,)"
            )
        self._learn("log_level")
        self._learn("log_width")
        if tol is None:
            self._learn("log_step")

    @property
    def _join_members(self) -> Join | None:
        return None if self.tol is None else stack_tuckers

    def _fit(self, source: Source, run: Run) -> Fit:
        if not run.may_stop_early:
            return super()._fit(source, run)
        return with_mean_slices(fit_by_shrinkage(source, run, self.seed, self.smooth).fit, source)

    def _steps(self, source: Source, run: Run) -> TuckerTensor:
        form = standard_form(source, run, self.smooth)
        layer = Layer(form, form.observed, run, self.seed)
        return mean_slices(layer.low_rank(layer.solve()), source).low_rank

    def _judge(self, source: Source, run: Run, low_rank: TuckerTensor, history: Tensor) -> Verdict:
        verdict = judge_layer(standard_form(source, run, self.smooth), run, self.seed, low_rank)
        return with_mean_slices(Fit(low_rank, verdict), source).verdict
