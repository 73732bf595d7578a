"""Robust tensor-ring decomposition, on every entry or on sketches."""

from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor

from ...tensors._checks import check_choice, check_integer, check_rank, ring_rank
from ...tensors._ring import RingTensor, ring_parameter_count
from ...tensors._source import Source
from .._engine.loop import Fit, Run
from .._engine.solver import Solver
from .._verdict.audit import Verdict, audit
from . import paper
from .fit import RingFit
from .sketch import sketch_shapes


class _RingSolver(Solver):
    _remedy = "change the rank or the seed"

    def __init__(
        self,
        rank: int | Sequence[int],
        update: str,
        tol: float | None,
        max_iter: int,
        seed: int,
        learnable: bool,
        gradient: str,
    ) -> None:
        super().__init__(tol, max_iter, seed, learnable, gradient)
        self.rank = check_rank(rank)
        self.update = check_choice("update", update, ("auto", "exact", "descent"))
        self._learn("log_width")

    @classmethod
    def as_published(cls, rank: int | Sequence[int], **options: Any) -> Self:
        """Return a solver that runs the paper's Algorithm 1: one σ, one step length, one start.

        It denoises pictures, but does not recover an exact ring as the default does.

        Args:
            rank: the ring's rank, one per mode or one for all.
            **options: those of the class. `max_iter` is 30 and `tol` 1e-3 unless given, and `tol`
                bounds the change in the paper's matrix D.

        Returns:
            A solver of this class, for `(*batch, d_0, …, d_n)`.

        Raises:
            ValueError: an option is out of range, or `update` is "exact".

        Examples:
            >>> import torch, torch_trpca as trpca
            >>> x, truth = trpca.datasets.planted_ring((30, 30, 30), 2, outlier_scale=50)
            >>> found = trpca.AWRTRD.as_published(2, tol=None)(x).low_rank.to_dense()
            >>> bool(torch.dist(found, truth.to_dense()) < 0.05 * torch.dist(x, truth.to_dense()))
            True
        """
        if options.get("update") == "exact":
            raise ValueError(
                f'the paper has only update="descent"; for "exact", use {cls.__name__}(rank)'
            )
        return cls._in_published_form(rank, paper.SETTINGS, options)

    def _sketches(self, source: Source, rank: tuple[int, ...]) -> list[tuple[int, ...]]:
        """The shape of the subtensor that each core's update reads."""
        return [source.shape] * len(rank)

    def _fit(self, source: Source, run: Run) -> Fit:
        return super()._fit(source, run) if self._published else self._tuned(source, run).solve()

    def _steps(self, source: Source, run: Run) -> RingTensor:
        if not self._published:
            return self._tuned(source, run).without_audit()
        rank = self._checked_rank(source, run)
        return paper.solve(source, run, rank, self._sketches(source, rank), self.seed)

    def _judge(self, source: Source, run: Run, low_rank: RingTensor, history: Tensor) -> Verdict:
        redundancy = source.observed_entries / low_rank._parameter_count()
        return audit(source, low_rank, redundancy, self.seed, run.tol)

    def _tuned(self, source: Source, run: Run) -> RingFit:
        rank = self._checked_rank(source, run)
        return RingFit(source, rank, self._sketches(source, rank), self.update, self.seed, run)

    def _checked_rank(self, source: Source, run: Run) -> tuple[int, ...]:
        rank = ring_rank(self.rank, source.shape)
        run.warn_if_saturated(rank, ring_parameter_count(rank, source.shape))
        return rank


class AWRTRD(_RingSolver):
    """Auto-weighted robust tensor-ring decomposition, for outliers and missing entries.

    For X, `(*batch, d_0, …, d_n)`, it finds a `RingTensor` whose core k is
    `(*batch, rank[k], d_k, rank[k + 1])`. With A one core, B the others merged, E = X − A Bᵀ and
    P the mask, a step updates each core in turn:

        W = P ∘ exp(−E² / 2σ²)      H = (W ∘ E) B (BᵀB + λI)⁻¹      A ← A + η H

    η comes from an exact line search, and the kernel width σ follows the residuals.

    Args:
        rank: the ring's rank, one per mode or one for all.
        update: "descent" is the step above. "exact" solves each slice's weighted least squares
            instead, at a cost that grows as the rank's fourth power. "auto" is "exact" where no
            two neighbouring ranks multiply to more than 25.
        tol: stop once L is this close, relatively, to where it is heading, or changes by little
            beside the noise. None runs `max_iter` steps from a single start.
        max_iter: the most steps to take, over all starts.
        seed: fixes the random starts.
        learnable: multiply each step's σ by a parameter, `log_width`, that starts at 1.
        gradient: "exact" is that of the steps. "detached" is that of the fit with its weights held,
            which is smoother and far quicker.

    Raises:
        TypeError: an option has the wrong type.
        ValueError: an option is out of range.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, truth = trpca.datasets.planted_ring((20, 20, 20), (1, 2, 2))
        >>> result = trpca.AWRTRD((1, 2, 2))(x)
        >>> result.converged, torch.allclose(result.low_rank[0], truth[0], atol=0.01)
        (True, True)

    References:
        He and Atia, Scalable and Robust Tensor Ring Decomposition for Large-scale Data, Section
        4.2, which `as_published` follows.
    """

    def __init__(
        self,
        rank: int | Sequence[int],
        *,
        update: str = "auto",
        tol: float | None = 1e-5,
        max_iter: int = 500,
        seed: int = 0,
        learnable: bool = False,
        gradient: str = "exact",
    ) -> None:
        super().__init__(rank, update, tol, max_iter, seed, learnable, gradient)


class SAWRTRD(_RingSolver):
    """Scalable `AWRTRD`: each update of a core reads only a freshly drawn subtensor.

    For X, `(*batch, d_0, …, d_n)`, it finds a `RingTensor`.

    Args:
        rank: the ring's rank, one per mode or one for all.
        samples: about how many fibers an update reads (the paper's J). None chooses from the rank
            and the share of missing entries.
        update: "auto", "exact" or "descent", as in `AWRTRD`.
        tol: as in `AWRTRD`. None runs `max_iter` steps from a single start.
        max_iter: the most steps to take, over all starts.
        seed: fixes the random starts and the subtensors.
        learnable: multiply each step's σ by a parameter, `log_width`, that starts at 1.
        gradient: "exact" is that of the steps. "detached" is that of the fit with its weights held,
            which is smoother and far quicker.

    Raises:
        TypeError: an option has the wrong type.
        ValueError: an option is out of range.

    Examples:
        >>> import torch, torch_trpca as trpca
        >>> x, truth = trpca.datasets.planted_ring((20, 20, 20), (1, 2, 2))
        >>> result = trpca.SAWRTRD((1, 2, 2), samples=200)(x)
        >>> result.converged, torch.allclose(result.low_rank[0], truth[0], atol=0.01)
        (True, True)

    References:
        He and Atia, Scalable and Robust Tensor Ring Decomposition for Large-scale Data, Algorithm
        1, which `as_published` follows.
    """

    _reads_a_sample = True
    _remedy = "change the rank or the seed, or raise samples"

    def __init__(
        self,
        rank: int | Sequence[int],
        *,
        samples: int | None = None,
        update: str = "auto",
        tol: float | None = 1e-5,
        max_iter: int = 500,
        seed: int = 0,
        learnable: bool = False,
        gradient: str = "exact",
    ) -> None:
        super().__init__(rank, update, tol, max_iter, seed, learnable, gradient)
        self.samples = None if samples is None else check_integer("samples", samples, 1)

    def _sketches(self, source: Source, rank: tuple[int, ...]) -> list[tuple[int, ...]]:
        if self._published:
            return sketch_shapes(source, rank, self.samples, power=1.0)
        return sketch_shapes(source, rank, self.samples)
