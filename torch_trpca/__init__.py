"""Split a tensor into a low-rank part and sparse outliers, fast."""

import importlib
import typing

__version__ = "0.3.0"

__all__ = [
    "AWRTRD",
    "ISTHT",
    "ORLTM",
    "RTCUR",
    "SAWRTRD",
    "TNN",
    "CPTensor",
    "ConvergenceWarning",
    "DenseOperator",
    "Filled",
    "Result",
    "RingTensor",
    "RobustCP",
    "RobustTucker",
    "ShrinkageTucker",
    "TubalTensor",
    "TuckerTensor",
    "anomaly_scores",
    "cur",
    "datasets",
    "decompose",
    "fill",
    "find_communities",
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

# Each name is imported when it is first used, so that a program pays only for those it needs.
_HOMES = {
    "AWRTRD": ".solvers._awrtrd",
    "SAWRTRD": ".solvers._awrtrd",
    "ISTHT": ".solvers._istht",
    "DenseOperator": ".solvers._operators",
    "ORLTM": ".solvers._orltm",
    "Result": ".solvers._result",
    "RobustCP": ".solvers._robust_cp",
    "RobustTucker": ".solvers._robust_tucker",
    "decompose": ".solvers._robust_tucker",
    "RTCUR": ".solvers._rtcur",
    "ShrinkageTucker": ".solvers._shrinkage",
    "TNN": ".solvers._tnn",
    "ConvergenceWarning": ".solvers._verdict.warnings",
    "anomaly_scores": ".tasks._anomalies",
    "Filled": ".tasks._fill.filled",
    "fill": ".tasks._fill",
    "fit_background": ".tasks._background",
    "find_communities": ".tasks._communities",
    "restore": ".tasks._restore",
    "load": ".io._saving",
    "save": ".io._saving",
    "CPTensor": ".tensors._cp",
    "cur": ".tensors._cur",
    "RingTensor": ".tensors._ring",
    "t_product": ".tensors._t_algebra",
    "t_svd": ".tensors._t_algebra",
    "t_transpose": ".tensors._t_algebra",
    "t_truncate": ".tensors._t_algebra",
    "TubalTensor": ".tensors._tubal",
    "TuckerTensor": ".tensors._tucker",
    "hosvd": ".tensors._tucker",
}

if typing.TYPE_CHECKING:
    from . import datasets, kernels
    from .io._saving import load, save
    from .solvers._awrtrd import AWRTRD, SAWRTRD
    from .solvers._istht import ISTHT
    from .solvers._operators import DenseOperator
    from .solvers._orltm import ORLTM
    from .solvers._result import Result
    from .solvers._robust_cp import RobustCP
    from .solvers._robust_tucker import RobustTucker, decompose
    from .solvers._rtcur import RTCUR
    from .solvers._shrinkage import ShrinkageTucker
    from .solvers._tnn import TNN
    from .solvers._verdict.warnings import ConvergenceWarning
    from .tasks._anomalies import anomaly_scores
    from .tasks._background import fit_background
    from .tasks._communities import find_communities
    from .tasks._fill import fill
    from .tasks._fill.filled import Filled
    from .tasks._restore import restore
    from .tensors._cp import CPTensor
    from .tensors._cur import cur
    from .tensors._ring import RingTensor
    from .tensors._t_algebra import t_product, t_svd, t_transpose, t_truncate
    from .tensors._tubal import TubalTensor
    from .tensors._tucker import TuckerTensor, hosvd
else:

    def __getattr__(name: str) -> object:
        if name not in (*__all__, "sklearn"):  # a star import must not need scikit-learn
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(_HOMES.get(name, f".{name}"), __name__)
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
