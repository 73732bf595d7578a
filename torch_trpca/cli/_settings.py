"""The settings of `separate`: a TOML file, overridden by the command line."""

import codecs
import difflib
import inspect
import re
import tomllib
from pathlib import Path
from typing import Any

from .. import AWRTRD, ISTHT, RTCUR, SAWRTRD, TNN, RobustTucker
from ..solvers._engine.solver import Solver

SOLVERS: dict[str, type[Solver]] = {
    kind.__name__.lower(): kind for kind in (RobustTucker, RTCUR, AWRTRD, SAWRTRD, ISTHT, TNN)
}
_TYPES = {"solver": str, "key": str, "mask": str, "mask_key": str, "device": str, "online": bool}
COMMAND_KEYS = ("rank", *_TYPES)


def read_config(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        config = tomllib.loads(raw.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise ValueError(
            f"cannot read the config {path} ({error.strerror}); check the name"
        ) from None
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not in UTF-8; save it again in that encoding") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Write key = value, with text in quotes, and "
            "Windows paths in single quotes"
        ) from None
    config = {key.replace("-", "_"): value for key, value in config.items()}
    known = {*COMMAND_KEYS, *(name for kind in SOLVERS.values() for name in _options(kind))}
    for key, value in config.items():
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, 1)
            hint = f"did you mean {close[0]}?" if close else f"use {', '.join(sorted(known))}"
            raise ValueError(f"{path} has an unknown key, {key}; {hint}")
        if not isinstance(value, _TYPES.get(key, object)):
            wanted = "text in quotes" if _TYPES[key] is str else "true or false"
            raise ValueError(f"{key} in {path} must be {wanted}; got {value!r}")
    if "mask" in config:
        config["mask"] = path.parent / config["mask"]
    return config


def parse_rank(rank: Any) -> Any:
    """Turn text such as 3 or 3,3,2 into a rank."""
    if not isinstance(rank, str):
        return rank
    parts = re.split(r"\s*[,x ]\s*", rank.strip("()[] "))
    if not all(part.isdecimal() and int(part) > 0 for part in parts):
        raise ValueError(
            f"the rank must be a number of at least 1, or one per mode as in 3,3,2; got {rank!r}"
        )
    return int(parts[0]) if len(parts) == 1 else tuple(map(int, parts))


def _options(kind: type) -> list[str]:
    return [name for name in inspect.signature(kind).parameters if name != "learnable"]


def make_solver(settings: dict[str, Any]) -> Solver:
    name = re.sub("[-_ ]", "", settings.get("solver", "tucker").lower())
    kind = SOLVERS.get("robusttucker" if name == "tucker" else name)
    if kind is None:
        raise ValueError(
            f"there is no solver {settings['solver']!r}; use {', '.join(sorted(SOLVERS))}"
        )
    options = {key: value for key, value in settings.items() if key not in _TYPES}
    if unused := options.keys() - _options(kind):
        raise ValueError(f"{kind.__name__} has no {min(unused)}; leave it out, or change --solver")
    rank = inspect.signature(kind).parameters.get("rank")
    if rank is not None and rank.default is rank.empty and "rank" not in options:
        raise ValueError(f"{kind.__name__} needs --rank; the default solver estimates it")
    return kind(**options)
