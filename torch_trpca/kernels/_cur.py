"""Thresholding a CUR sample, and projecting it back to a Tucker tensor."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ._backends import fused
from ._fibers import Fibers, fiber_coefficients, take_columns
from ._linalg import largest_entries, orthonormal_rows, whitener
from ._products import contract_leading
from ._weighing import Loss, Rows, column_sums, row_sums


@fused
def cur_update(
    core: Tensor,
    bases: Sequence[Tensor],
    loss: Loss,
    threshold: Tensor,
    unit: Tensor,
    gain: Tensor | None,
    most_gain: float,
    rows: Sequence[Tensor],
    fibers: Sequence[Fibers],
    values: Sequence[Tensor],
    subtensor: Tensor,
    /,
) -> tuple[Tensor, ...]:
    """Return the CUR decomposition (R ×_i Wᵀ) ×_i C_i V Σ⁻¹ of L + gain · E, with U_i ≈ W Σ Vᵀ.

    L is the Tucker tensor, and E what the loss keeps of X / unit − L. X is given by its fibers'
    `values`, and by the subtensor on the `rows`, unfolded along mode 0. A gain of None makes up for
    the entries that a cutoff sets aside, to `most_gain` at the most. Neither C_i nor U_i is formed.

    Returns three measures, the worst over the modes, then the core and each basis. The measures
    are ‖E‖ / ‖C V‖; in thresholds, a bound on the change of any entry, which alone has a gradient;
    and in thresholds, the largest root mean square of a slice of E.
    """
    weighting = None, loss, threshold.unsqueeze(1), unit.unsqueeze(1)
    middle, left = Rows(subtensor, *weighting), take_columns(bases[0], rows[0])
    design = fiber_coefficients(core, bases, Fibers(0, tuple(rows[1:]), True))
    if gain is None:
        with torch.no_grad():
            ones, few = torch.ones_like(design[:, :1]), slice(None, None, -(-len(rows[0]) // 8))
            kept = row_sums(middle.part(few), design, left[:, :, few], ones, ones).weighted.mean(
                (1, 2)
            )
            gain = (design.shape[2] / kept).clamp_max(most_gain)
    gain = gain.view(-1, 1, 1)
    new_bases, measures = zip(
        *(
            _update_basis(
                Rows(own, *weighting), fiber_coefficients(core, bases, where), basis, chosen, gain
            )
            for own, where, basis, chosen in zip(values, fibers, bases, rows)
        )
    )
    first, *rest = map(take_columns, new_bases, rows)  # each mode's Wᵀ
    reduced = _project_cleaned(middle, design, left, first, gain).mT  # R ×_0 Wᵀ
    reduced = reduced.reshape(len(core), *map(len, rows[1:]), -1)
    residual, change, misfit = torch.stack(measures).amax(0)
    core = contract_leading(reduced, [left.mT for left in rest])
    return residual.detach(), change, misfit.detach(), core, *new_bases


def _project_cleaned(
    rows: Rows, design: Tensor, left: Tensor, onto: Tensor, gain: Tensor
) -> Tensor:
    """`onto @ (L + gain · E)`, where L is `left.mT @ design`."""
    inliers = column_sums(rows, design, left, None, onto * gain).psi_sums
    return torch.baddbmm(inliers, torch.bmm(onto, left.mT), design)


def _update_basis(
    fibers: Rows, design: Tensor, basis: Tensor, chosen: Tensor, gain: Tensor
) -> tuple[Tensor, Tensor]:
    """One subspace iteration from the basis's own chosen rows stands in for the SVD of U."""
    left = take_columns(basis, chosen)
    right = orthonormal_rows(_project_cleaned(fibers.part(chosen), design, left, left, gain))  # Vᵀ
    _, update, squares = row_sums(fibers, design, basis, None, right)
    update, widths = update * gain, fibers.widths.unsqueeze(1)
    spanned = torch.baddbmm(update, torch.bmm(right, design.mT), basis)  # (C V)ᵀ
    precise = spanned.double()
    basis = torch.bmm(whitener(take_columns(precise, chosen), basis.dtype), precise).to(basis.dtype)
    with torch.no_grad():
        residual = squares.sum((1, 2)).sqrt() / vector_norm(spanned, dim=(1, 2)).clamp_min(1e-30)
        misfit = (squares.sqrt() / widths).amax((1, 2)) / design.shape[2] ** 0.5
    return basis, torch.stack([residual, largest_entries(update / widths, right).amax(1), misfit])
