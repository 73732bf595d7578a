"""How far ShrinkageTucker relies on compressing its first mode."""

from typing import NamedTuple

_LONG_FIBER = 100  # observed entries


class Regime(NamedTuple):
    first_level: float  # in squared spreads of the data
    decay: float  # of the level in a step, without gaps
    relaxation: float  # of the step toward the data, while annealing
    clipped: float  # the power of the errors after clipping, in levels
    widest_clip: float  # in √level
    width: float  # of the inliers, in deviations
    stiffness: float  # the weight that observed entries gain for each that is missing
    evening: float  # the power of the first mode's noise scales that S holds
    cut: float = 0.0  # the share of the full cut that applies


# A weak component is signal along a short fiber. Among a hundred bands it is more likely a stripe
# in a few, and is dropped. That needs a short step, or each dropped component would bounce back.
_SHORT = Regime(
    first_level=500,
    decay=2.2,
    relaxation=0.85,
    clipped=1.25,
    widest_clip=8,
    width=3.5,
    stiffness=3,
    evening=0.5,
)
_LONG = Regime(
    first_level=15,
    decay=2.6,
    relaxation=0.5,
    clipped=0.6,
    widest_clip=3,
    width=3.15,
    stiffness=1,
    evening=0.78,
)
_WIDE_TABLE = _LONG._replace(relaxation=0.7)  # or a column with large outliers is given up


def regime_for(length: int, observed_share: float, is_table: bool) -> Regime:
    """Between the two. Gaps count twice, since weak components are needed to fill them."""
    reliance = min(1, length * observed_share**2 / _LONG_FIBER) ** 3
    ends = zip(_SHORT[:-1], (_WIDE_TABLE if is_table else _LONG)[:-1])
    return Regime._make([*(short * (long / short) ** reliance for short, long in ends), reliance])
