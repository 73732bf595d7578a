"""Factorised tensors as named tensors plus a few plain values, and back."""

from typing import Any

from torch import Tensor

from ..kernels._fibers import Fibers
from ._cp import CPTensor
from ._cur import CURTensor
from ._factorized import FactorizedTensor
from ._ring import RingTensor
from ._sampling import CURIndices
from ._tubal import TubalTensor
from ._tucker import TuckerTensor

Form = dict[str, Any]  # what JSON can hold
Parts = dict[str, Tensor]


def _numbered(name: str, tensors: Any) -> Parts:
    return {f"{name}.{k}": tensor for k, tensor in enumerate(tensors)}


def _listed(parts: Parts, name: str, count: int) -> tuple[Tensor, ...]:
    return tuple([parts[f"{name}.{k}"] for k in range(count)])


def has_gradient(part: str) -> bool:
    return part.split(".")[0] in ("core", "weights", "factor", "left", "right", "sample")


def pack(tensor: FactorizedTensor) -> tuple[Form, Parts]:
    if isinstance(tensor, TubalTensor):
        form = {"kind": "tubal", "transform": tensor.transform}
        return form, {"left": tensor.left, "right": tensor.right}
    if isinstance(tensor, CPTensor):
        factors = _numbered("factor", tensor.factors)
        return {"kind": "cp", "order": len(factors)}, {"weights": tensor.weights, **factors}
    if isinstance(tensor, RingTensor):
        return {"kind": "ring", "order": len(tensor.cores)}, _numbered("core", tensor.cores)
    assert isinstance(tensor, TuckerTensor)
    order, parts = len(tensor.factors), {"core": tensor.core, **_numbered("factor", tensor.factors)}
    if not isinstance(tensor, CURTensor):
        return {"kind": "tucker", "order": order}, parts
    rows, fibers = tensor._indices
    parts |= _numbered("sample", tensor._samples) | _numbered("rows", rows)
    for chosen in fibers:
        parts |= _numbered(f"fibers.{chosen.mode}", chosen.positions)
    if tensor._threshold is not None:
        parts["sample_threshold"] = tensor._threshold
    return {"kind": "cur", "order": order, "grid": fibers[0].grid}, parts


def unpack(form: Form, parts: Parts) -> FactorizedTensor:
    if form["kind"] == "tubal":
        return TubalTensor(parts["left"], parts["right"], transform=form["transform"])
    order = form["order"]
    if form["kind"] == "cp":
        return CPTensor(parts["weights"], _listed(parts, "factor", order))
    if form["kind"] == "ring":
        return RingTensor(_listed(parts, "core", order))
    tucker = TuckerTensor(parts["core"], _listed(parts, "factor", order))
    if form["kind"] == "tucker":
        return tucker
    fibers = [
        Fibers(m, _listed(parts, f"fibers.{m}", order - 1), form["grid"]) for m in range(order)
    ]
    indices = CURIndices(_listed(parts, "rows", order), tuple(fibers))
    samples = _listed(parts, "sample", order + 1)
    return CURTensor(tucker, indices, samples[0], samples[1:], parts.get("sample_threshold"))
