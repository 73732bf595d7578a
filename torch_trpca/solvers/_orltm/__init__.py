"""Online robust low-rank tensor modelling (Li et al. 2017)."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..._runtime.devices import empty, require_float64, spans
from ..._runtime.precision import full_precision
from ..._runtime.tracing import can_write_in_place, refuse_jit_trace, untracked
from ...tensors._arrays import Array, as_array, as_tensor, compute_dtype
from ...tensors._checks import check_flag, check_integer, check_optional, check_positive
from ...tensors._labelled import labelled_like
from ...tensors._sampling import draw_rows, generator
from .._engine.description import listed_settings
from .adaptive import AdaptiveRule
from .chunk import Chunk, Samples
from .memory import StreamMemory
from .paper import PaperRule
from .state import Subspace
from .tracker import Projection, Rule, Tracker

_PROBE_ENTRIES, _PROBE_PER_RANK = 4096, 128
_LEAST_WARMUP, _WARMUP_PER_RANK = 32, 4
_WARMUP_ENTRIES = 1 << 20
_PROJECTED_TOGETHER = 32


class ORLTM(nn.Module):
    """Split a stream of any length into a low-rank part and outliers, in constant memory.

    `model(chunk)` takes frames `(T, *frame_shape)`, and returns both parts in that shape.
    Each sample x is regressed on a basis B, and each batch of samples then moves the basis:

        r = argmin ρ(x − B r)        Φ ← γ Φ + Σ r rᵀ        B ← B + Σ ψ(x − B r) rᵀ Φ⁻¹

    where ψ = ρ′ ignores residuals beyond a threshold. The model learns in `train()` and only
    separates in `eval()`. Its `state_dict()` resumes the stream in a newly constructed model.

    Args:
        rank: the most images in the basis (the paper's p). Spare ones do little harm.
        threshold: the residual that makes an outlier, in the data's unit (λ₁). None follows the
            noise of each entry.
        forgetting: the share of its weight that the past keeps at each sample (γ); 1 keeps all.
        batch_size: samples per update of the basis, however the stream is cut into chunks.
        warmup: how many samples make the first basis. None takes 32 or 4 × rank, whichever is
            more, and up to four times that if the samples are small.
        subtensor_size: consecutive frames per sample (n_M).
        all_modes: keep a basis for every mode and average their answers.
        passes: how many times each chunk is learned from. The last pass gives the output.
        adaptive: False uses the paper's update in place of ours; see `as_published`.
        seed: fixes the random projections, and the entries that the regression reads.

    Raises:
        TypeError: an option has the wrong type.
        ValueError: an option is out of range.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, truth = trpca.datasets.planted_stream(150, (30, 30))
        >>> model = trpca.ORLTM(3)
        >>> for chunk in x.split(50):
        ...     low_rank, sparse = model(chunk)
        >>> bool(torch.dist(low_rank, truth[100:]) < 0.05 * low_rank.norm())
        True

    References:
        Li, Feng, Jin, Zhang, Xu and Yan, Online Robust Low-Rank Tensor Learning, Algorithm 1, which
        `as_published` follows.
    """

    def __init__(
        self,
        rank: int,
        *,
        threshold: float | None = None,
        forgetting: float = 0.999,
        batch_size: int = 16,
        warmup: int | None = None,
        subtensor_size: int = 1,
        all_modes: bool = False,
        passes: int = 1,
        adaptive: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if isinstance(rank, tuple | list):
            raise TypeError(f"rank is one integer, the number of basis images; got {rank!r}")
        self.rank = check_integer("rank", rank, 1)
        self.threshold = check_optional("threshold", threshold)
        self.forgetting = check_positive("forgetting", forgetting)
        if self.forgetting > 1:
            raise ValueError(f"forgetting must be at most 1, which keeps all; got {forgetting}")
        self.batch_size = check_integer("batch_size", batch_size, 1)
        self.warmup = None if warmup is None else check_integer("warmup", warmup, 1)
        self.subtensor_size = check_integer("subtensor_size", subtensor_size, 1)
        self.all_modes = check_flag("all_modes", all_modes)
        self.passes = check_integer("passes", passes, 1)
        self.adaptive = check_flag("adaptive", adaptive)
        self.seed = check_integer("seed", seed, 0)
        layout = ("rank", "batch_size", "subtensor_size", "all_modes", "adaptive")
        self._memory = StreamMemory({name: getattr(self, name) for name in layout})

    @classmethod
    def as_published(cls, rank: int, **options: Any) -> Self:
        """Return a model with the paper's update and settings, for data of magnitude about 1.

        Args:
            rank: the most images in the basis (the paper's p).
            **options: those of the class. Unless given, it updates after every sample, in all
                modes, without forgetting, and with λ₁ = 0.5 / √log(entries). λ₂ is 1.

        Returns:
            An `ORLTM` for chunks `(T, *frame_shape)`.

        Raises:
            ValueError: an option is out of range.

        Examples:
            >>> import torch, torch_trpca as trpca
            >>> x, truth = trpca.datasets.planted_stream(40, (20, 20), outlier_rate=0.1)
            >>> low_rank, sparse = trpca.ORLTM.as_published(3)(x)
            >>> bool(torch.dist(low_rank, truth.to_dense()) < 0.1 * low_rank.norm())
            True
        """
        options = {"all_modes": True, "batch_size": 1, "forgetting": 1.0, **options}
        return cls(rank, **{"adaptive": False, **options})

    @staticmethod
    def foreground(sparse: Array) -> Any:
        """Apply the paper's rule for video masks.

        Args:
            sparse: the outliers E, `(T, *frame_shape)`.

        Returns:
            A bool tensor of that shape, true where E²/2 reaches its frame's variance.
        """
        outliers = as_tensor(as_array(sparse, "sparse"))
        flat = outliers.reshape(len(outliers), -1).to(compute_dtype(outliers.dtype))
        least = 2**0.5 * flat.double().std(1, correction=0, keepdim=True)
        return labelled_like(sparse, ((flat.abs() >= least) & (flat != 0)).view(outliers.shape))

    def forward(
        self, chunk: Array, *, mask: Array | None = None, dictionary: Array | None = None
    ) -> tuple[Any, Any]:
        """Separate the next frames and, in `train()`, learn from them.

        Args:
            chunk: `(T, *frame_shape)`, of any real dtype. It is not modified.
            mask: true where an entry was observed; broadcasts to the chunk's shape.
            dictionary: the paper's atoms D, with the shape of the chunk or of one frame.

        Returns:
            `(low_rank, sparse)`, each with the chunk's shape: tensors, or labelled as it is.

        Raises:
            ValueError: the chunk holds NaN or infinity, or differs from the stream's frames in
                shape or device. Nothing is learned then.
            RuntimeError: the model is in `eval()` and has learned nothing.
        """
        if self.training and torch.compiler.is_compiling():  # learning branches on the data
            return torch.compiler.disable(self.forward)(chunk, mask=mask, dictionary=dictionary)
        if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
            # What it learns there could never again take part in a gradient.
            with torch.inference_mode(False), torch.no_grad():
                return ORLTM.forward(self, chunk, mask=mask, dictionary=dictionary)
        refuse_jit_trace()
        frames, blank = self._admit(chunk, mask, dictionary)
        tracker, basis = self._tracker(), self._memory.basis
        shape, in_place = (frames.count, frames.entries), can_write_in_place(frames.values)
        with full_precision(frames.device), untracked() if in_place else nullcontext():
            for _ in range(self.passes - 1 if self.training else 0):
                self._learn(frames, blank)
            runs = self._runs(frames, blank if self.training else [True] * frames.count)
            if in_place or not frames.count:
                low_rank, sparse = (empty(shape, basis.dtype, basis.device) for _ in range(2))
                for run, samples, projections in runs:
                    _write(tracker.rule, samples, projections, low_rank[run], sparse[run])
            else:
                pieces = [_pooled(tracker.rule, *run[1:]) for run in runs]
                low_rank, sparse = (torch.cat(parts) for parts in zip(*pieces))
        low_rank, sparse = (part.to(frames.dtype).view(frames.shape) for part in (low_rank, sparse))
        return labelled_like(chunk, low_rank), labelled_like(chunk, sparse)

    def _admit(self, chunk: Any, mask: Any, dictionary: Any) -> tuple[Chunk, list[bool]]:
        """Check everything, and only then make room for a new stream."""
        frames, memory = Chunk(chunk, mask, dictionary, self.subtensor_size), self._memory
        require_float64(frames.device)
        if memory.frame_shape is not None:
            frames.require_like(memory.frame_shape, memory.basis)
            return frames, frames.blank_samples(memory.basis.dtype)
        if not self.training:
            raise RuntimeError(
                "this ORLTM has not learned anything; pass it frames in train() mode, or load a "
                "state_dict"
            )
        blank = frames.blank_samples(frames.dtype)
        rank, entries = min(self.rank, frames.entries), frames.entries
        count = max(_PROBE_ENTRIES, _PROBE_PER_RANK * rank)
        (probe,) = draw_rows(generator(self.seed, "probe"), [entries], [count], frames.device)
        modes = len(frames.shape) + (self.subtensor_size > 1) if self.all_modes else 1
        subspace = Subspace.blank(rank, entries, probe.new_zeros((), dtype=frames.dtype))
        least = max(_LEAST_WARMUP, _WARMUP_PER_RANK * rank)
        warmup = self.warmup or max(least, min(4 * least, _WARMUP_ENTRIES // entries))
        memory.allocate(frames.frame_shape, [subspace] * modes, probe, warmup, self.batch_size)
        return frames, blank

    def _tracker(self) -> Tracker:
        memory = self._memory
        assert memory.frame_shape is not None
        rule: Rule = AdaptiveRule(memory.probe, self.threshold)
        if not self.adaptive:
            rule = PaperRule(memory.basis.shape[2], self.threshold)
        shape = (self.subtensor_size,) * (self.subtensor_size > 1) + memory.frame_shape
        return Tracker(memory, rule, shape, self.batch_size, self.forgetting, self.seed)

    def _learn(self, frames: Chunk, skipped: list[bool]) -> None:
        with torch.no_grad():
            for _ in self._runs(frames, skipped):
                pass

    def _runs(
        self, frames: Chunk, skipped: list[bool]
    ) -> Iterator[tuple[slice, Samples, list[Projection]]]:
        """Yield runs of samples and their projections, learning from those not skipped."""
        tracker, first = self._tracker(), 0
        ends = [k for k in range(1, len(skipped)) if skipped[k] != skipped[k - 1]]
        for end in (*ends, len(skipped)):
            while first < end:
                skips = skipped[first]
                most = tracker.room if not skips else _PROJECTED_TOGETHER
                stop = end if torch.compiler.is_compiling() else min(end, first + most)
                samples = frames.read(slice(first, stop), self._memory.basis.dtype)
                projections = tracker.project(samples) if skips else tracker.learn(samples)
                yield slice(first, stop), samples, projections
                first = stop

    def __repr__(self) -> str:
        return f"{type(self).__name__}({listed_settings(self)})"


def _pooled(rule: Rule, samples: Samples, projections: list[Projection]) -> tuple[Tensor, Tensor]:
    """Average the modes' low-rank parts and outliers."""
    values, observed, _ = samples
    if not projections:
        return torch.zeros_like(values), values
    lows = [p.coefficients @ p.subspace.basis for p in projections]
    outliers = [rule.outliers(p.subspace, values - low) for p, low in zip(projections, lows)]
    low_rank, sparse = (sum(parts[1:], parts[0]) / len(parts) for parts in (lows, outliers))
    return low_rank, sparse if observed is None else sparse * observed


def _write(
    rule: Rule, samples: Samples, projections: list[Projection], low_rank: Tensor, sparse: Tensor
) -> None:
    """Put `_pooled` into the outputs; for one mode, in place and a block at a time."""
    if len(projections) != 1:
        low_rank[:], sparse[:] = _pooled(rule, samples, projections)
        return
    subspace, coefficients, _ = projections[0]
    torch.mm(coefficients, subspace.basis, out=low_rank)
    for rows in spans(len(sparse), sparse.shape[1], sparse.device):
        found = rule.outliers(
            subspace, sparse[rows].copy_(samples.values[rows]).sub_(low_rank[rows])
        )
        if samples.observed is not None:
            found.mul_(samples.observed[rows])
