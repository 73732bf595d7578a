"""What a file says of its axes, in the form that filling and drawing take."""

import numpy as np

from ...io._array_files.contents import Content
from ...solvers._plot.picture import Picture
from ...tensors._time import Time


def time_axis(content: Content) -> Time | None:
    """The first whose coordinates are dates, or whose name is time."""
    coordinates = content.coordinates()
    for axis, name in enumerate(content.axes):
        own = coordinates.get(axis)
        if own is not None and own.dtype.kind == "M":
            return Time(axis, (own - own[np.isnat(own).argmin()]) / np.timedelta64(1, "us"))
        if name.lower() == "time" or axis == content.time:
            return Time(axis, None if own is None else own.astype(float))
    return None


def labelled(picture: Picture, content: Content) -> Picture:
    axes, coordinates = axis_labels(content)
    return picture._replace(axes=axes, coordinates=coordinates)


def axis_labels(content: Content) -> tuple[list[str], list[np.ndarray | None]]:
    """The names and the coordinates of the axes, if the file names them."""
    axes, coordinates = list(content.axes), dict(content.coordinates())
    if content.table:
        names = enumerate(content.table["columns"], 1)
        coordinates[1] = np.array([name or f"column {k} of the numbers" for k, name in names])
        axes[0] = "time" if 0 in coordinates else "row"
    return axes, list(map(coordinates.get, range(len(axes))))
