"""Choosing how to fill a `(T, C, H, W)` picture's gaps, by hiding more and predicting them."""

import math

import torch
from torch import Tensor

from ...kernels._statistics import count_nonzero
from ...solvers._shrinkage.gaps import STEPS_IN_TILES
from .held_out import hidden_importance
from .interpolation import fill_locally
from .scene_models import Model, scene_models

_LEAST_HIDDEN = 30
_TRIAL_STEPS = 8  # in tiles, to compare models
_WORTHWHILE = 0.95  # the share of the squared error that a model must get under
# How far two models' errors may differ by luck. A copy or two of a hole is a small sample.
_SCATTERED_LUCK, _HOLE_LUCK = 0.01, 0.3
_LOST_SHARE = 0.05  # of the fullest slice
_PATIENCE = 1  # ranks without a gain
_LEAST_WEIGHT = 0.3  # beside the best model's


# Gaps get the models' weighted predictions, plus a smooth filling of what those leave.
Choice = dict[Model, float]


def predict(x: Tensor, known: Tensor, weights: Choice) -> Tensor:
    prediction = torch.zeros_like(x)
    for model, weight in weights.items():
        prediction.add_(model(x, known).nan_to_num(0.5).clamp(0, 1), alpha=weight)
    if weights and not (informed := _informed(known)).all():
        return fill_locally(prediction, informed)
    return prediction


def _informed(known: Tensor) -> Tensor:
    """False in lost frames, rows and columns, of which a low-rank model can say nothing."""
    informed = torch.ones_like(known)
    for others in ((1, 2, 3), (0, 1, 3), (0, 1, 2)):
        counts = known.sum(others, keepdim=True)
        informed &= counts > _LOST_SHARE * counts.max()
    return informed


def fill_around(
    prediction: Tensor, x: Tensor, known: Tensor, steps: int = STEPS_IN_TILES
) -> Tensor:
    return fill_locally(x - prediction, known, steps).add_(prediction)


def choose_models(x: Tensor, trusted: Tensor, holes: float) -> Choice:
    """Climb the ranks while that helps, and average the models that tie for best.

    `holes` is the share of the gaps that lie in holes.
    """
    importance = hidden_importance(trusted)
    hidden = importance > 0
    known = trusted & ~hidden
    if min(count_nonzero(hidden), count_nonzero(known)) < _LEAST_HIDDEN:
        return {}
    luck = _SCATTERED_LUCK + _HOLE_LUCK * holes
    places = hidden.flatten().nonzero()[:, 0]
    emphasis, plain = (
        importance.take(places).sqrt(),
        fill_locally(x, known, _TRIAL_STEPS).take(places),
    )
    miss = (x.take(places) - plain) * emphasis

    def best_share(shift: Tensor) -> tuple[float, float]:
        """How much of a model's departure from the plain filling to take, and the error then."""
        share = float((shift @ miss / (shift @ shift + 1e-20)).clamp(0, 1))
        return share, float(((miss - share * shift).square().sum() + 1e-20) / (miss @ miss + 1e-20))

    shifts, errors = {}, {}
    least, misses = 1.0, 0
    for model in scene_models(x.shape, count_nonzero(known), holes):
        filled = fill_around(predict(x, known, {model: 1}), x, known, _TRIAL_STEPS)
        shifts[model] = (filled.take(places) - plain) * emphasis
        errors[model] = best_share(shifts[model])[1]
        misses = 0 if errors[model] < _WORTHWHILE * least else misses + 1
        least = min(least, errors[model])
        in_the_running = errors[model] < (_WORTHWHILE + luck) * least
        if least > _WORTHWHILE or misses > (_PATIENCE if in_the_running else 0):
            break
    if not least < _WORTHWHILE:
        return {}
    weights = {model: math.exp((1 - error / least) / luck) for model, error in errors.items()}
    weights = {model: weight for model, weight in weights.items() if weight >= _LEAST_WEIGHT}
    total = sum(weights.values())
    share, _ = best_share(torch.stack([shifts[m] * w for m, w in weights.items()]).sum(0) / total)
    # The share is a noisy estimate too: take all, unless that gives up more than luck explains.
    share = 1.0 if (1 - share) ** 2 < luck / 2 * share**2 else share
    return {model: share * weight / total for model, weight in weights.items()}
