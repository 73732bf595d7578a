"""Solving where a `ConvergenceWarning` may come, without ignoring it."""

import warnings

import torch

from torch_trpca import ConvergenceWarning


def told(solve, *args, converged=None, **options):
    """Assert that it warns just if it has not converged, and that it has any expected verdict."""
    with warnings.catch_warnings(
        record=True, action="always", category=ConvergenceWarning
    ) as caught:
        result = solve(*args, **options)
    said = bool(torch.as_tensor(result.converged).all())
    assert said != any(w.category is ConvergenceWarning for w in caught)
    assert converged in (None, said)
    return result
