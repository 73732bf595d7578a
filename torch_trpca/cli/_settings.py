"""A command's settings: a TOML file, overridden by the command line."""

import codecs
import difflib
import inspect
import re
import tomllib
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

from .. import AWRTRD, ISTHT, RTCUR, SAWRTRD, TNN, RobustCP, RobustTucker, ShrinkageTucker
from ..io._array_files.contents import Request
from ..io._formats import Format, identify
from ..io._masks import MaskFile
from ..solvers._engine.solver import Solver
from ..tasks._fill import check_bounds
from ..tasks._fill.dense import Options
from ..tensors._checks import check_choice, check_integer

SOLVERS: dict[str, type[Solver]] = {
    kind.__name__.lower(): kind
    for kind in (RobustTucker, RobustCP, ShrinkageTucker, RTCUR, AWRTRD, SAWRTRD, ISTHT, TNN)
}
_MASKS, _TABLE_KEYS = ("observed", "damaged", "mask"), ("labels", "header_rows", "decimal", "pivot")
_TYPES: dict[str, type] = {
    **dict.fromkeys(("solver", "key", *_MASKS, "mask_key", "device", "decimal"), str),
    **dict.fromkeys(("online", "video"), bool),
    **dict.fromkeys(("missing", "labels", "pivot", "format"), object),  # one, or a list
    "header_rows": int,
}
_WANTED = {str: "text in quotes", bool: "true or false", int: "a whole number"}
_FORMATS = {"mat": "mat", "tif": "tif", "tiff": "tif"}
COMMAND_KEYS = ("rank", *_TYPES)


class Settings:
    def __init__(self, source: Path, config: Path | None = None, **given: Any) -> None:
        self.source, self._config = source, config
        given = {k: v for k, v in given.items() if v is not None and v is not False and v != []}
        self._values = read_config(config) if config else {}
        if given.keys() & _MASKS:  # a mask replaces the config's, whichever way that is meant
            self._values = {k: v for k, v in self._values.items() if k not in _MASKS}
        self._values |= given
        if "rank" in self._values:
            self._values["rank"] = parse_rank(self._values["rank"])
        self.device: str = self._values.get("device", "auto")

    @cached_property
    def kind(self) -> Format:
        """The source's format, which may take a decoded frame to tell."""
        return identify(self.source)

    def has(self, name: str) -> bool:
        return self._values.get(name, False) is not False

    def _list(self, name: str) -> list[str]:
        value = self._values.get(name, [])
        return [str(item) for item in (value if isinstance(value, list) else [value])]

    def refuse(self, names: Iterable[str], reason: str) -> None:
        if given := sorted(filter(self.has, names)):
            raise ValueError(f"{_spelled(given[0])} {reason}")

    def require_no_table_options(self) -> None:
        self.refuse(_TABLE_KEYS, f"is for tables, and {self.source} is none; leave it out")

    def require_key_is_used(self) -> None:
        if self.has("key") and self.kind.open is None:
            self.refuse(["key"], f"is for arrays, and {self.source} is none; leave it out")

    def files(self) -> list[Path]:
        """Everything that the user named to be read."""
        named = (self.source, self._config, *map(self._values.get, _MASKS))
        return [path for path in named if path is not None]

    def request(self) -> Request:
        decimal, rows = self._values.get("decimal"), self._values.get("header_rows")
        if decimal not in (None, ".", ","):
            raise ValueError(f"--decimal is . or , and got {decimal!r}")
        return Request(
            self._values.get("key"),
            self._list("missing"),
            self._columns("labels"),
            None if rows is None else check_integer("--header-rows", rows, 0),
            decimal,
            self._columns("pivot"),
        )

    def _columns(self, name: str) -> list[str] | None:
        given = self._values.get(name)
        words = given.split(",") if isinstance(given, str) else self._list(name)
        return [word.strip() for word in words if word.strip()] if self.has(name) else None

    def mask(self, *, marks_damage: bool = False) -> MaskFile | None:
        """`marks_damage` is what --mask means in this command."""
        given, key = list(filter(self.has, _MASKS)), self._values.get("mask_key")
        if len(given) > 1:
            raise ValueError(f"--{given[0]} and --{given[1]} both give the mask; keep one")
        if not given and key is None:
            return None
        if not (path := self._values[given[0]] if given else self.source).exists():
            raise ValueError(f"the mask {path} does not exist; check the name")
        if key is not None and identify(path).open is None:
            self.refuse(["mask_key"], f"is for arrays, and {path} is none; leave it out")
        meaning = {"observed": False, "damaged": True}.get("".join(given), marks_damage)
        return MaskFile(path, meaning, key)

    def formats(self) -> list[str]:
        names = [
            name.lower().lstrip(".") for text in self._list("format") for name in text.split(",")
        ]
        if unknown := set(names) - _FORMATS.keys():
            raise ValueError(
                f"--format takes mat or tif, and got {min(unknown)!r}; a table, NetCDF, NIfTI or "
                "ENVI file gets its own format without it"
            )
        return sorted({_FORMATS[name] for name in names})

    def solver(self) -> Solver:
        return make_solver(self._values)

    def fill_options(self) -> Options:
        outliers = check_choice("--outliers", self._values["outliers"], ("keep", "replace"))
        if (text := self._values.get("bounds")) is None:
            return Options(outliers == "replace")
        try:
            bounds = check_bounds([float(end) if end.strip() else None for end in text.split(",")])
        except (TypeError, ValueError):
            raise ValueError(
                f"--bounds is the least and the greatest fill, as in 0,100 or 0,inf; got {text!r}"
            ) from None
        return Options(outliers == "replace", bounds)

    def video_rank(self) -> int | None:
        """Also check that nothing given is for arrays alone."""
        own = {"rank", "online", "video", "device", "key", "missing", "mask_key", *_MASKS}
        reason = f"is for arrays, and {self.source} is read as a video; leave it out"
        self.refuse(self._values.keys() - own, reason)
        self.require_key_is_used()
        rank = self._values.get("rank")
        return None if rank is None else check_integer("a video's rank", rank, 1)


def _spelled(name: str) -> str:
    return f"--{name.replace('_', '-')}" if name in (*COMMAND_KEYS, "nonnegative") else name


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
            raise ValueError(f"{key} in {path} must be {_WANTED[_TYPES[key]]}; got {value!r}")
    config |= {key: path.parent / config[key] for key in _MASKS if key in config}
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
    kind = SOLVERS.get(f"robust{name}" if name in ("tucker", "cp") else name)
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
