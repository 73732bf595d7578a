"""Split a tensor into a low-rank part and sparse outliers, fast."""

from . import datasets, kernels
from .solvers._awrtrd import AWRTRD, SAWRTRD
from .solvers._istht import ISTHT
from .solvers._operators import DenseOperator
from .solvers._orltm import ORLTM
from .solvers._result import Result
from .solvers._robust_tucker import RobustTucker, decompose
from .solvers._rtcur import RTCUR
from .solvers._tnn import TNN
from .solvers._warnings import ConvergenceWarning
from .tasks._background import fit_background
from .tasks._restore import restore
from .tasks._saving import load, save
from .tensors._cur import cur
from .tensors._ring import RingTensor
from .tensors._t_algebra import t_product, t_svd, t_transpose, t_truncate
from .tensors._tubal import TubalTensor
from .tensors._tucker import TuckerTensor, hosvd

__version__ = "0.1.0"

__all__ = [
    "AWRTRD",
    "ISTHT",
    "ORLTM",
    "RTCUR",
    "SAWRTRD",
    "TNN",
    "ConvergenceWarning",
    "DenseOperator",
    "Result",
    "RingTensor",
    "RobustTucker",
    "TubalTensor",
    "TuckerTensor",
    "cur",
    "datasets",
    "decompose",
    "fit_background",
    "hosvd",
    "kernels",
    "load",
    "restore",
    "save",
    "t_product",
    "t_svd",
    "t_transpose",
    "t_truncate",
]
