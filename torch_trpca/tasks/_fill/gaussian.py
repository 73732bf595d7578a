"""A table's rows as draws from one Gaussian, which is the model of shrinkage without an order.

Shrinkage approaches its means slowly, and overlooks that the fills are unsure. With few columns,
both can be done exactly.
"""

import torch
from torch import Tensor

from ..._runtime.devices import spans
from ...solvers._shrinkage.gaps import STRETCH
from ...tensors._holes import distances

MOST_COLUMNS = 48
_ROWS, _STEPS = 2048, 16
_FAR = 0.03, 0.1  # of a stretch's length, between which the regression takes over
_PRIOR_ROWS, _PRECISION = 3.0, 1e-9
_BLOCK = 1 << 20


def blocks(rows: int, covariance: Tensor) -> list[slice]:
    return spans(rows, covariance.numel(), covariance.device, _BLOCK)


def conditioned(covariance: Tensor, centred: Tensor, shown: Tensor) -> tuple[Tensor, Tensor]:
    """For each row, `(n, d)`, the precision of what is shown, and its product with that."""
    both = shown[:, None] & shown[..., None]
    identity = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
    precision = torch.linalg.inv_ex(covariance.where(both, identity)).inverse * both
    return precision, (precision @ centred.where(shown, 0)[..., None])[..., 0]


def regress(
    fitted: Tensor, values: Tensor, shown: Tensor, is_ordered: bool, rows_alone: bool
) -> Tensor | None:
    """Turn a table's fills, `(d, n)`, to their means wherever the neighbouring rows say nothing.

    With `rows_alone` that is in every row that has a value, ordered or not. Return the fills'
    deviations under the Gaussian, if any were changed.
    """
    if rows_alone:
        share = (~shown & shown.any(0)).to(fitted)
    elif is_ordered:
        near, far = (share * min(shown.shape[1], STRETCH) for share in _FAR)
        side = max(1, int(near / 2))
        if shown.unfold(1, side, side).any(2).all():  # no gap is long enough
            return None
        distance = torch.minimum(*distances(shown, 1))
        share = ((distance - near) / (far - near)).clamp_(0, 1) * shown.any(0)
    else:
        share = (~shown).to(fitted)
    share *= shown.any(1, True)
    if not len(places := share.any(0).nonzero()[:, 0]):
        return None
    rows, seen = values.where(shown, fitted).T, shown.T
    mean, covariance = _estimated(rows, seen)
    deviations = torch.zeros_like(fitted)
    for span in blocks(len(places), covariance):
        own = places[span]
        precision, weights = conditioned(covariance, rows[own] - mean, seen[own])
        variances = covariance.diagonal() - (precision @ covariance * covariance).sum(1)
        fitted[:, own] = fitted[:, own].lerp(
            (mean + weights @ covariance).T.to(share), share[:, own]
        )
        deviations[:, own] = variances.clamp_min(0).sqrt().T.to(share) * share[:, own]
    return deviations


def _estimated(completed: Tensor, shown: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the covariance, by EM on some of the rows, from how they are completed now."""
    some = slice(None, None, -(-len(completed) // _ROWS))
    rows, seen = completed[some].double(), shown[some]
    least = torch.full_like(rows[0], _PRECISION).diag()
    mean, covariance = rows.mean(0), rows.T.cov(correction=0) + least
    for _ in range(_STEPS):
        precision, weights = conditioned(covariance, rows - mean, seen)
        rows = mean + weights @ covariance
        unsure = covariance - covariance @ precision.mean(0) @ covariance
        ridge = _PRIOR_ROWS * unsure.diagonal().clamp_min(0) / (~seen).sum(0).clamp_min(1)
        mean, covariance = rows.mean(0), rows.T.cov(correction=0) + unsure + ridge.diag() + least
    return mean, covariance
