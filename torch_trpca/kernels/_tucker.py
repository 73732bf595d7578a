"""Weighted least squares for one factor of a Tucker tensor, or for its core."""

import torch
from torch import Tensor

from .._runtime.communicator import SINGLE_PROCESS, Communicator
from ._backends import fused
from ._linalg import cholesky_qr, conjugate_gradients, largest_entries, orthonormal_rows, whitener
from ._regression import descend_rows, regress_rows
from ._weighing import Rows


@fused
def refit_basis(
    rows: Rows,
    design: Tensor,
    basis: Tensor,
    variance: Tensor,
    damping: float,
    relaxation: float,
    distrusts_leverage: bool,
    steps: int | None,
    across_fibers: Communicator,
    across_slices: Communicator,
    /,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Regress the rows on the whitened design, exactly or by `steps` of conjugate gradients.

    The coefficients' prior is |c|² times `variance`, `(b,)`. With `distrusts_leverage`, a column
    counts the less the higher its leverage. Returns the new orthonormal basis; the `(b, p, p)`
    matrix that the core takes up; the norm of the fit's change outside that basis; and a bound on
    the change in each row.
    """
    dtype = design.dtype
    design, transform = cholesky_qr(design, across_fibers)
    whitened = torch.linalg.solve_triangular(transform.mT, basis.double(), upper=True).to(dtype)
    if distrusts_leverage:
        trust = (1 - design.square().sum(1, keepdim=True)).clamp_min(1e-3)
        rows = rows._replace(trust=trust / trust.mean(2, keepdim=True))
    root = (transform * variance.sqrt().view(-1, 1, 1)).clamp(-1e6, 1e6).to(dtype)
    prior = torch.bmm(root, root.mT)
    identity = torch.eye(design.shape[1], dtype=dtype, device=design.device)
    problem = rows, design, whitened, torch.add(prior, identity, alpha=damping), -prior @ whitened
    if steps is None:
        change = regress_rows(*problem, None, None, across_fibers) * relaxation
    else:
        change = descend_rows(*problem, steps, across_fibers) * relaxation
    factor = basis + torch.bmm(transform.mT, change.double()).to(dtype)
    basis = orthonormal_rows(factor, across_slices)
    with torch.no_grad():
        outside = change - across_slices.sum(torch.bmm(change, basis.mT)) @ basis
        moved = torch.linalg.vector_norm(outside, dim=(1, 2))
    turn = across_slices.sum(torch.bmm(basis, factor.mT))
    return basis, turn, moved, largest_entries(change, design)


@fused
def regress_core(
    design: Tensor,
    psi: Tensor,
    moments: Tensor,
    weights: Tensor,
    damping: float,
    steps: int,
    communicator: Communicator = SINGLE_PROCESS,
    /,
) -> Tensor:
    """Take `steps` of conjugate gradients toward the change in a core's unfolding, `(b, r, m)`.

    The design is `(b, m, n)`. With U the mode's basis and w a fiber's weights, `moments` holds each
    fiber's U diag(w) Uᵀ, `(b, r², n)`, `psi` U times its psi, and `weights` the mean of w.
    """
    weighted = (design * (weights + 1e-9).sqrt()).double()
    transform = whitener(weighted, design.dtype, 1e-6, communicator).to(design.dtype)
    design, moments = torch.bmm(transform, design), moments.unflatten(1, (psi.shape[1], -1))

    def times_gram(unknowns: Tensor) -> Tensor:
        mixed = (moments * torch.bmm(unknowns, design).unsqueeze(1)).sum(2)
        return communicator.sum(torch.bmm(mixed, design.mT)).add(unknowns, alpha=damping)

    target = communicator.sum(torch.bmm(psi, design.mT))
    return conjugate_gradients(times_gram, target, None, steps, (1, 2)) @ transform
