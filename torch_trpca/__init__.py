"""Split a tensor into a low-rank part and sparse outliers, fast."""

from . import datasets, kernels
from .solvers._awrtrd import AWRTRD, SAWRTRD
from .solvers._result import Result
from .solvers._robust_tucker import RobustTucker, decompose
from .solvers._rtcur import RTCUR
from .solvers._warnings import ConvergenceWarning
from .tasks._background import fit_background
from .tensors._cur import cur
from .tensors._ring import RingTensor
from .tensors._tucker import TuckerTensor, hosvd

__version__ = "0.1.0"

__all__ = [
    "AWRTRD",
    "RTCUR",
    "SAWRTRD",
    "ConvergenceWarning",
    "Result",
    "RingTensor",
    "RobustTucker",
    "TuckerTensor",
    "cur",
    "datasets",
    "decompose",
    "fit_background",
    "hosvd",
    "kernels",
]
