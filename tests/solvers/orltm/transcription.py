"""Algorithm 1 of the ORLTM paper, line by line in NumPy, for tests and benchmarks."""

import numpy as np

from torch_trpca import ORLTM


class PaperORLTM:
    """One mode. `basis` is B, `(n, p)`, and `moments` the Φ that the start has earned."""

    def __init__(self, basis, threshold, *, moments=None, seen=0, rounds=1000, tol=1e-12):
        self.B, self.lam1, self.t, self.rounds, self.tol = basis, threshold, seen, rounds, tol
        self.identity = np.eye(basis.shape[1], dtype=basis.dtype)
        self.Phi = 0 * self.identity if moments is None else moments.copy()
        self.Theta, self.G = basis @ self.Phi, np.zeros_like(basis)

    def __call__(self, x, d=None):
        d = x if d is None else d
        self.t += 1
        lam3 = self.lam1 * float(np.sqrt(np.log(self.t + 1)))
        inverse = np.linalg.inv(self.B.T @ self.B + self.identity)
        r, e = np.zeros(len(inverse), x.dtype), np.zeros_like(x)
        for _ in range(self.rounds):
            before, r = r, inverse @ (self.B.T @ (x - e))
            residual = x - self.B @ r
            e = np.sign(residual) * np.maximum(np.abs(residual) - self.lam1, 0)
            if np.linalg.norm(r - before) <= self.tol * np.linalg.norm(r):
                break
        w = d @ (self.B - self.G) / (d @ d + 1 / lam3)
        self.G += np.outer(d, w)
        self.Theta += np.outer(x - e, r)
        self.Phi += np.outer(r, r)
        self.B = (self.Theta + lam3 * self.G) @ np.linalg.inv(self.Phi + lam3 * self.identity)
        return self.B @ r, e


def started_transcription(first, rank, threshold, tol):
    """A `PaperORLTM` with the start that we learn from `(t, n)` samples, and a short inner loop."""
    model = ORLTM.as_published(rank, all_modes=False, warmup=len(first))
    model(first)
    (learned,) = model._memory.subspaces
    basis, moments = learned.basis.mT.contiguous().numpy(), learned.moments.float().numpy()
    return PaperORLTM(basis, threshold, moments=moments, seen=len(first), rounds=100, tol=tol)
