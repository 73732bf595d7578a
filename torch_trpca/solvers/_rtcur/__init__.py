"""Robust tensor CUR decomposition (Cai, Chao, Huang and Needell, 2023)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

from torch import Tensor

from ...tensors._checks import check_flag, check_optional, check_rank, parameter_count, tucker_rank
from ...tensors._cur import CURTensor
from ...tensors._sampling import CURCounts, check_sampling, cur_counts, thin_counts
from ...tensors._source import Source
from .._engine.call import Call
from .._engine.loop import Algorithm, Fit, Run
from .._engine.solver import Solver
from .._verdict.audit import Verdict, audit
from . import paper, tuned
from .steps import Steps, redundancy

_WORTH_A_TRY = 1 << 18  # entries; on a smaller sample a try could lose more time than it saves
_STEPS_PER_SAMPLE = 3  # reading one takes longer than a step, and more of them recover no more


class RTCUR(Solver):
    """Robust tensor CUR: the fastest solver for clean low rank, full observation and a known rank.

    It reads a subtensor and a few fibers of X, `(*batch, d_0, …, d_n)`, and repeats there

        S ← hard_threshold(X − L, ζ);    L ← R ×_i (C_i U_i†) of X − S;    ζ ← γ ζ

    The result's `low_rank` is a `TuckerTensor` that also has R, C_i and U_i; see `cur`.

    Args:
        rank: the Tucker rank, one per mode or one for all.
        sampling: "fiber" draws the fibers at random. "chidori" takes all that cross the
            subtensor, which reads more and withstands more outliers.
        resample: keep drawing new samples: at every third step, or as published at each.
        sampling_constant: υ. Mode i samples υ r_i log(d_i) rows and, with "fiber", υ r_i
            log(∏_{j≠i} d_j) fibers. None takes 3 for the rows and 15 for the fibers, and
            samples ranks under 3 as it does rank 3. With `decay` None too, it first tries a
            thinner sample, which is enough for an easy problem.
        threshold: the first ζ applied, in x's unit; it must exceed L's largest magnitude.
            None estimates it.
        decay: γ, between 0 and 1. None sets it anew at each step, from how much L moved.
        tol: stop once ‖X − L − S‖ / ‖L‖ on the sample is this small. None runs `max_iter` steps.
        max_iter: the most steps to take.
        seed: fixes the sample.
        learnable: make each step's decay and length parameters, `log_decay` and `log_gain`, and
            round the threshold's edge so that they have a gradient. They start at `decay`, or the
            paper's 0.7, and at 1.
        gradient: "exact" is that of the steps. "detached" is that of the fit with its weights held,
            which is smoother and far quicker.

    Raises:
        TypeError: an option has the wrong type.
        ValueError: an option is out of range.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, truth = trpca.datasets.planted_tucker((40, 40, 40), 2)
        >>> result = trpca.RTCUR(2)(x)
        >>> result.converged, torch.allclose(result.low_rank[0], truth[0], atol=0.01)
        (True, True)

    References:
        Cai, Chao, Huang and Needell, Robust Tensor CUR Decompositions, Algorithm 3.1, which
        `as_published` follows.
    """

    _reads_a_sample = True
    _remedy = (
        "check the rank, raise sampling_constant, or use decompose(), which withstands noise and "
        "more outliers"
    )

    def __init__(
        self,
        rank: int | Sequence[int],
        *,
        sampling: str = "fiber",
        resample: bool = False,
        sampling_constant: float | None = None,
        threshold: float | None = None,
        decay: float | None = None,
        tol: float | None = 1e-5,
        max_iter: int = 200,
        seed: int = 0,
        learnable: bool = False,
        gradient: str = "exact",
    ) -> None:
        super().__init__(tol, max_iter, seed, learnable, gradient)
        self.rank = check_rank(rank)
        self.sampling = check_sampling(sampling)
        self.resample = check_flag("resample", resample)
        self.sampling_constant = check_optional("sampling_constant", sampling_constant)
        self.threshold = check_optional("threshold", threshold)
        self.decay = check_optional("decay", decay, below=1)
        self._learn("log_decay", self.decay or paper.DECAY)
        self._learn("log_gain")

    @classmethod
    def as_published(cls, rank: int | Sequence[int], **options: Any) -> Self:
        """Return a solver that runs the paper's Algorithm 3.1, with a full SVD of each U_i.

        Args:
            rank: the Tucker rank, one per mode or one for all.
            **options: those of the class. `sampling_constant` is 3 and `decay` 0.7 unless given,
                and `tol` bounds the paper's error (3.7).

        Returns:
            An `RTCUR` for `(*batch, d_0, …, d_n)`, slower and less sure than the default one.

        Raises:
            ValueError: an option is out of range, or `learnable` is set.

        Examples:
            >>> import torch, torch_trpca as trpca
            >>> x, truth = trpca.datasets.planted_tucker((40, 40, 40), 2, outlier_rate=0.1)
            >>> result = trpca.RTCUR.as_published(2, sampling="chidori")(x)
            >>> bool(torch.dist(result.low_rank.to_dense(), truth.to_dense()) < 1e-4 * x.norm())
            True
        """
        if options.get("learnable"):
            raise ValueError(
                "the paper's hard threshold has no gradient in its level, so there is nothing to "
                "learn; use RTCUR(rank, learnable=True)"
            )
        settings = {"sampling_constant": paper.SAMPLING_CONSTANT, "decay": paper.DECAY}
        return cls._in_published_form(rank, settings, options)

    def _problem(self, call: Call) -> tuple[Source, Algorithm]:
        source = Source(call.x, call.mask, call.batch_dims, call.device, complete_for="RTCUR")
        return source, self._fit

    def _fit(self, source: Source, run: Run) -> Fit:
        """Where the sample and the schedule are ours to choose, a thin sample is tried first."""
        usual = partial(super()._fit, source, run)
        if not (self._published or self.sampling_constant or self.decay):
            rank = tucker_rank(self.rank, source.shape)
            if thin := thin_counts(source.shape, rank, self.sampling, _WORTH_A_TRY):
                return self._planned(source, run, rank, thin).before(usual)
        return usual()

    def _steps(self, source: Source, run: Run) -> CURTensor:
        rank = tucker_rank(self.rank, source.shape)
        run.warn_if_saturated(rank, parameter_count(rank, source.shape))
        counts = cur_counts(source.shape, rank, self.sampling, self.sampling_constant)
        return self._planned(source, run, rank, counts).take()

    def _planned(self, source: Source, run: Run, rank: Sequence[int], counts: CURCounts) -> Steps:
        iteration = (
            paper.Iteration(rank, self.decay or paper.DECAY, run.resolution)
            if self._published
            else tuned.Iteration(rank, self.decay, run, self.seed, self.learnable)
        )
        reuse = (1 if self._published else _STEPS_PER_SAMPLE) if self.resample else None
        return Steps(source, run, iteration, counts, self.seed, reuse, self.threshold)

    def _judge(self, source: Source, run: Run, low_rank: CURTensor, history: Tensor) -> Verdict:
        return audit(source, low_rank, redundancy(low_rank), self.seed, self.tol)
