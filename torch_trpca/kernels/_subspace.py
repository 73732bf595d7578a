"""Leading singular vectors and eigenvectors, with gradients that stay finite at ties and zeros.

Rotations among tied vectors are left out of the gradient, which is right for any result that
depends on their span alone.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._runtime.devices import spans
from .._runtime.tracing import is_tracked


def _over_gaps(values: Tensor, tie: float) -> Tensor:
    """1 / (values[j] − values[i]) at (i, j), or 0 if that gap is under `tie` times the top."""
    gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
    apart = gaps.abs() > tie * values.abs().amax(-1)[..., None, None]
    return apart / gaps.where(apart, 1)


def eigenvectors(hermitian: Tensor) -> Tensor:
    """Return the eigenvectors as columns, by rising eigenvalue."""
    values, vectors = torch.linalg.eigh(hermitian.detach())
    # Rounding decides their phases, and a solve that is repeated for its gradient needs the same.
    largest = vectors.gather(-2, vectors.abs().argmax(-2, keepdim=True))
    vectors = vectors * largest.sgn().conj()
    if not is_tracked(hermitian):
        return vectors
    # This is zero in value, and the first-order change of the vectors in derivative.
    change = vectors.mH @ (hermitian - hermitian.detach()) @ vectors
    return vectors + vectors @ (change * _over_gaps(values, 1e-10))


def leading_vectors(matrix: Tensor, rank: int) -> Tensor:
    """Return the leading left singular vectors: `(*batch, m, n)` → `(*batch, m, rank)`."""
    found = _leading_vectors(matrix.detach(), rank)
    if not is_tracked(matrix):
        return found
    kept, tie = min(rank, matrix.shape[-1]), (30 * torch.finfo(matrix.dtype).eps) ** 2
    u, s, vh = torch.linalg.svd(matrix.detach().double(), full_matrices=False)
    change = (matrix - matrix.detach()).double() @ vh.mT * s.unsqueeze(-2)  # dA V Σ
    within = u.mT @ change
    squares = s.square()
    turn = u @ ((within + within.mT) * _over_gaps(squares, max(tie, 1e-14)))[..., :kept]
    live = squares > tie * squares[..., :1]
    outward = ((change - u @ within) * (live / squares.where(live, 1)).unsqueeze(-2))[..., :kept]
    signs = (u[..., :kept] * found[..., :kept]).sum(-2, keepdim=True)
    return found + pad((turn + outward) * signs, (0, rank - kept)).to(found.dtype)


def _leading_vectors(matrix: Tensor, rank: int) -> Tensor:
    rows, columns = matrix.shape[-2:]
    if rank > columns:  # zero columns make QR complete the basis
        return torch.linalg.qr(pad(_leading_vectors(matrix, columns), (0, rank - columns))).Q
    if rows > columns:
        return torch.linalg.qr(matrix @ _leading_vectors(matrix.mT, rank)).Q
    if matrix.dtype == torch.float64:  # no wider type is left to absorb a Gram matrix's squaring
        triangle = torch.linalg.qr(matrix.mT, mode="r").R
        return torch.linalg.svd(triangle.mT).U[..., :rank]
    gram = matrix.new_zeros((*matrix.shape[:-1], rows), dtype=torch.float64)
    for span in spans(columns, matrix.numel() // columns, matrix.device):
        block = matrix[..., span].double()
        gram = gram + block @ block.mT
    return torch.linalg.eigh(gram).eigenvectors[..., -rank:].flip(-1).to(matrix.dtype)
