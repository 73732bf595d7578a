"""A robust CP fit, whose components can be read."""

from collections.abc import Sequence

from torch import Tensor

from ...tensors._checks import check_modes, check_single_rank, named_modes
from ...tensors._cp import CPTensor, cp_parameter_count, stack_cps
from ...tensors._source import Source
from .._engine.loop import Fit, Run
from .._engine.solver import Solver
from .._result import Join
from .._robust_tucker.search import require_concrete, run_on_part
from .._robust_tucker.stages import Stages
from .._verdict.audit import Verdict
from .fit import CPModel
from .rank import estimate_rank


class RobustCP(Solver):
    """Finds a few components, each an outer product, despite outliers and gaps.

    For X, `(*batch, d_0, …, d_n)`, it minimises the sum over the observed entries of ρ(X − L), with

        L = Σ_r w_r a_r⁰ ∘ … ∘ a_rⁿ

    where ρ is Tukey's biweight, as wide as each slice's noise calls for. A step regresses each
    factor's rows on the other factors, by weighted least squares. It starts from the components of
    a robust Tucker fit's core. With three or more modes they are usually unique, and so may be
    spectra and concentrations. L is a `CPTensor`.

    Args:
        rank: the number of components. None estimates it.
        nonnegative: whether no factor may be negative, or the modes whose factors may not.
        tol: stop when the components change by less than this share of L, or by much less than the
            noise moves them. None runs exactly `max_iter` steps, from one random start.
        max_iter: the most steps to take, over all starts.
        seed: fixes the sample and the starts.
        learnable: multiply each step's widths by a parameter, `log_width`, that starts at 1.
        gradient: "exact" is that of the steps. "detached" is that of the fit with its weights held,
            which is smoother and far quicker.

    Raises:
        TypeError: an option has the wrong type.
        ValueError: an option is out of range.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> rng = torch.Generator().manual_seed(0)
        >>> factors = [torch.rand(size, 2, generator=rng) for size in (20, 30, 40)]
        >>> x = trpca.CPTensor(torch.tensor([3.0, 1.0]), factors).to_dense()
        >>> x[torch.rand(x.shape, generator=rng) < 0.1] += 5
        >>> weights, found = trpca.RobustCP(nonnegative=True)(x).low_rank
        >>> bool(torch.cosine_similarity(found[2], factors[2], 0).min() > 0.9999)
        True

    References:
        The manual's page on components.
    """

    _reads_a_sample = True
    _remedy = "change the rank (rank=None estimates it), or set nonnegative if the data is"

    def __init__(
        self,
        rank: int | None = None,
        *,
        nonnegative: bool | Sequence[int] = False,
        tol: float | None = 1e-5,
        max_iter: int = 1000,
        seed: int = 0,
        learnable: bool = False,
        gradient: str = "exact",
    ) -> None:
        super().__init__(tol, max_iter, seed, learnable, gradient)
        self.rank = None if rank is None else check_single_rank("CP", rank)
        self.nonnegative = check_modes("nonnegative", nonnegative)
        self._learn("log_width")

    @property
    def _join_members(self) -> Join | None:
        return None if self.tol is None and self.rank else stack_cps

    def _fit(self, source: Source, run: Run) -> Fit:
        return self._model(source, run).fit() if run.may_stop_early else super()._fit(source, run)

    def _steps(self, source: Source, run: Run) -> CPTensor:
        model = self._model(source, run)
        return model.low_rank(model.from_random(0))

    def _judge(self, source: Source, run: Run, low_rank: CPTensor, history: Tensor) -> Verdict:
        return self._model_at(low_rank.rank, Stages(source, run, self.seed), run).judge(low_rank)

    def _model(self, source: Source, run: Run) -> CPModel:
        stages = Stages(source, run, self.seed)
        rank = self.rank or self._estimated_rank(stages)
        run.warn_if_saturated((rank,), cp_parameter_count(rank, source.shape))
        return self._model_at(rank, stages, run)

    def _model_at(self, rank: int, stages: Stages, run: Run) -> CPModel:
        order = len(stages.source.shape)
        chosen = named_modes("nonnegative", self.nonnegative, stages.source.shape)
        return CPModel(stages, run, rank, [mode in chosen for mode in range(order)], self.seed)

    def _estimated_rank(self, stages: Stages) -> int:
        require_concrete(stages.source)
        return estimate_rank(lambda rank: self._model_at(rank, stages, run_on_part(stages.source)))
