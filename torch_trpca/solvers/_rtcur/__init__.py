"""Robust tensor CUR decomposition (Cai, Chao, Huang and Needell, 2023)."""

from collections.abc import Sequence

from ...tensors._checks import check_flag, check_optional, check_rank, parameter_count, tucker_rank
from ...tensors._cur import CURTensor
from ...tensors._sampling import check_sampling, draw_cur_indices, generator
from ...tensors._source import Source
from ...tensors._tucker import TuckerTensor, from_flat
from .._engine.loop import Fit, Run
from .._engine.solver import Solver
from .._verdict.audit import audit
from .sample import Sample, read_sample
from .step import State, factors, init, learned_schedule, schedules, step

# CUR interpolates, so noise leaves about this many times the variance of least squares in L.
_NOISE_AMPLIFICATION = 12
_PAPERS_DECAY = 0.7
_LEAST_THRESHOLD = 1e-15


class RTCUR(Solver):
    """Robust tensor CUR: the fastest solver for clean low rank, full observation and a known rank.

    It reads a subtensor and a few fibers of X, `(*batch, d_0, …, d_n)`, and repeats there

        S ← hard_threshold(X − L, ζ);    L ← R ×_i (C_i U_i†) of X − S;    ζ ← γ ζ

    The result's `low_rank` is a `TuckerTensor` that also has R, C_i and U_i; see `cur`.

    Args:
        rank: the Tucker rank, one per mode or one for all.
        sampling: "fiber" draws the fibers at random. "chidori" takes all that cross the
            subtensor, which reads more and withstands more outliers.
        resample: draw a new sample at each step.
        sampling_constant: υ. Mode i samples υ r_i log(d_i) rows and, with "fiber", υ r_i
            log(∏_{j≠i} d_j) fibers. None takes 3 for the rows and 15 for the fibers, and
            samples ranks under 3 as it does rank 3.
        threshold: the first ζ applied, in x's unit; it must exceed L's largest magnitude.
            None estimates it.
        decay: γ, between 0 and 1. None sets it anew at each step, from how much L moved.
        tol: stop once ‖X − L − S‖ / ‖L‖ on the sample is this small. None runs `max_iter` steps.
        max_iter: the most steps to take.
        seed: fixes the sample.
        learnable: make each step's decay and length parameters, `log_decay` and `log_gain`, and
            round the threshold's edge so that they have a gradient. They start at `decay`, or the
            paper's 0.7, and at 1.
    """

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
    ) -> None:
        super().__init__(tol, max_iter, seed, learnable)
        self.rank = check_rank(rank)
        self.sampling = check_sampling(sampling)
        self.resample = check_flag("resample", resample)
        self.sampling_constant = check_optional("sampling_constant", sampling_constant)
        self.threshold = check_optional("threshold", threshold)
        self.decay = check_optional("decay", decay, below=1)
        self._learn("log_decay", self.decay or _PAPERS_DECAY)
        self._learn("log_gain")

    def _fit(self, source: Source, run: Run) -> Fit:
        source.require_unmasked("RTCUR")
        rank = tucker_rank(self.rank, source.shape)
        run.warn_if_saturated(rank, parameter_count(rank, source.shape))
        first = self._sample(source, rank, 0)
        least = max(run.resolution, _LEAST_THRESHOLD)
        opening, steady = schedules(self.decay, least, first.subtensor)

        def advance(state: State, k: int) -> State:
            sample = self._sample(source, rank, k) if self.resample and k else first
            if not self.learnable:
                return step(state, sample, steady if k else opening)
            rate, gain = run.factor("log_decay", k), run.factor("log_gain", k)
            assert rate is not None
            return step(state, sample, learned_schedule(rate, gain, least, first=k == 0))

        def low_rank(state: State) -> TuckerTensor:
            return from_flat(*factors(state, first), source.batch_shape)

        state = init(first, self.threshold, generator(self.seed, "start"), self.learnable)
        state = run.iterate(advance, state, low_rank)
        threshold = (state.threshold * state.unit).detach()
        found = CURTensor(low_rank(state), first.indices, first.subtensor, first.fibers, threshold)
        read = sum(d * chosen.size for d, chosen in zip(source.shape, first.indices.fibers))
        unknowns = sum(d * r for d, r in zip(source.shape, rank))
        redundancy = read / unknowns / _NOISE_AMPLIFICATION
        return Fit(found, audit(source, found, redundancy, self.seed, self.tol))

    def _sample(self, source: Source, rank: tuple[int, ...], draw: int) -> Sample:
        indices = draw_cur_indices(
            generator(self.seed, "cur", draw),
            source.shape,
            rank,
            self.sampling,
            self.sampling_constant,
            source.device,
            source.cell,
        )
        return read_sample(source, indices, rank)
