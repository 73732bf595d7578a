"""RTCUR's first threshold."""

from torch import Tensor

from ...kernels._statistics import typical_magnitude
from ...tensors._sampling import CURSample

# It is the sample's peak, unless that is over this many times its typical size.
_PEAK_LIMIT = 300.0


def first_threshold(sample: CURSample, *, differentiable: bool = False) -> tuple[Tensor, Tensor]:
    """Return an estimate of ζ⁽⁰⁾, in multiples of X's typical magnitude; and that magnitude."""
    unit, largest = typical_magnitude([sample.subtensor, *sample.fibers])
    unit = unit.detach()  # it cancels
    largest = largest if differentiable else largest.detach()
    return (largest / unit * 1.001).clamp(1, _PEAK_LIMIT), unit
