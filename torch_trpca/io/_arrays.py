"""Choosing the array in a file, and reading it as the values that it stands for."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ..tensors._stored import is_stored
from ._array_files.contents import Content, Contents, Opener, Request
from ._array_files.packing import Packing, Unpacked, as_numpy
from ._errors import blaming

_NAMES_LISTED, _MOST_UNPACKED_AT_ONCE = 8, 1 << 22


class _Blamed:
    """A stored array, in which damage shows only once that part is read."""

    def __init__(self, array: Any, path: Path) -> None:
        self._array, self._path = array, path

    def __getattr__(self, name: str) -> Any:
        return getattr(self._array, name)

    def __getitem__(self, box: Any) -> Any:
        with blaming(self._path):
            return self._array[box]


@contextmanager
def open_array(path: Path, contents_of: Opener, request: Request) -> Iterator[Content]:
    """Give the array that the key names, or else the only one with two or more long axes."""
    with ExitStack() as stack:
        # The libraries remark on harmless oddities, and the readers report those that matter.
        with warnings.catch_warnings(action="ignore"):
            with blaming(path):
                contents = stack.enter_context(contents_of(path, request))
            name = _chosen(
                path, contents, request.key, "--mask-key" if request.as_mask else "--key"
            )
            with blaming(path):
                content = contents[name].open()
        del contents
        array = _Blamed(content.array, path) if is_stored(content.array) else content.array
        if as_numpy(array[(slice(1),) * len(array.shape)]).dtype.kind not in "biuf":
            raise ValueError(
                f"{path} holds values of type {array.dtype}, but only real numbers are supported; "
                "for complex data, stack the real and imaginary parts along a new axis"
            )
        packing = content.packing.with_fills(request.fills)
        if request.as_mask:  # whose fill value is one of its two values
            packing = Packing(scale=packing.scale, offset=packing.offset)
        yield content._replace(array=array, packing=packing)


def values_of(content: Content) -> Any:
    """The array with its scale and offset applied, and NaN where it is missing."""
    if not (content.packing.rescales or content.packing.marks_gaps):
        return content.array
    values = Unpacked(content.array, content.packing)
    small = math.prod(values.shape) <= _MOST_UNPACKED_AT_ONCE
    return values[(slice(None),) * len(values.shape)] if small else values


def _chosen(path: Path, contents: Contents, key: str | None, option: str) -> str:
    shapes = {name: entry.shape for name, entry in contents.items() if entry.shape != ()}
    main = [name for name in shapes if not contents[name].auxiliary]
    long = [name for name in shapes if sum(size > 1 for size in shapes[name] or (2, 2)) > 1]
    names = [name for name in main if name in long] or long or main
    listed = ", ".join(f"{name} {shapes[name] or '(unreadable)'}" for name in names[:_NAMES_LISTED])
    listed += f" and {len(names) - _NAMES_LISTED} more" * (len(names) > _NAMES_LISTED)
    if not names:
        raise ValueError(f"{path} holds no array of numbers; save the numbers as a plain array")
    if key is None:
        if len(names) > 1:
            raise ValueError(f"{path} holds several arrays: {listed}; choose one with {option}")
        return names[0]
    for spelling in (key, key.strip("/"), key.strip("/").replace("/", ".")):
        if spelling and spelling in shapes:
            return spelling
    if names == [""]:
        raise ValueError(f"{path} holds one array, which has no name; leave out {option}")
    raise ValueError(f"{path} has no array {key!r}; give {option} one of {listed}")
