"""An experiment's rows as one figure. Each `[[plot]]` of its config is a band of panels.

A plot has a `kind`, and names columns: `panels` gives a panel to each value of one, `rows` a row
of panels, and `lines` a line or a colour. `log` lists the logarithmic axes, "x" and "y".
"""

import itertools

import numpy as np
from matplotlib.figure import Figure

_PANEL_WIDTH, _LEAST_WIDTH, _PANEL_HEIGHT = 3.6, 9, 3.2  # inches
_MOST_PICTURES = 5  # in a row


def _groups(rows, key):
    groups = {}
    for row in rows:
        groups.setdefault(row[key] if key else None, []).append(row)
    return groups


def _style(plot, value):
    """A line keeps its colour from panel to panel."""
    return {"label": _title(plot.get("lines"), value), "color": f"C{plot['order'].index(value)}"}


def _lines(axes, rows, plot):
    for name, own in _groups(rows, plot.get("lines")).items():
        points = [(row[plot["x"]], row[plot["y"]]) for row in own]
        axes.plot(*zip(*points), marker="o", markersize=4, **_style(plot, name))


def _curves(axes, rows, plot):
    for row in rows:
        curve, style = row["curve"], _style(plot, row[plot["lines"]])
        axes.plot(*curve, marker="o" if len(curve.x) == 1 else None, **style)


def _bars(axes, rows, plot):
    places = list(_groups(rows, plot["x"]))
    groups = _groups(rows, plot["lines"])
    for k, (name, own) in enumerate(groups.items()):
        shift = 0.8 * ((k + 0.5) / len(groups) - 0.5)
        centres = [places.index(row[plot["x"]]) + shift for row in own]
        axes.bar(centres, [row[plot["y"]] for row in own], 0.8 / len(groups), **_style(plot, name))
    axes.set_xticks(range(len(places)), places, fontsize="small")


def _grid(axes, rows, plot):
    """White is 1 and black is 0. The columns that end in % run up the side."""
    levels = [key for key in rows[0] if key.endswith("%")]
    cells = [[row[level] for row in rows] for level in levels]
    axes.imshow(cells, cmap="gray", vmin=0, vmax=1, origin="lower", aspect="auto")
    axes.set_xticks(range(len(rows)), [row[plot["x"]] for row in rows], fontsize="small")
    axes.set_yticks(range(len(levels)), levels)


KINDS = {"lines": _lines, "curves": _curves, "bars": _bars, "grid": _grid}


def _chart(band, panels, plot):
    sharing = plot["kind"] in ("curves", "lines")
    for axes, (value, rows) in zip(
        band.subplots(1, len(panels), squeeze=False, sharey=sharing)[0], panels.items()
    ):
        KINDS[plot["kind"]](axes, rows, plot)
        titles = [_title(plot.get("rows"), rows[0].get(plot.get("rows")))]
        titles.append(_title(plot.get("panels"), value))
        axes.set(xlabel=plot["x"], ylabel=plot["y"], title=", ".join(filter(None, titles)))
        axes.set(**{f"{axis}scale": "log" for axis in plot.get("log", [])})
        if "lines" in plot:
            axes.legend(fontsize="x-small")


def _title(key, value):
    return value if value is None or isinstance(value, str) else f"{key} {value}"


def _pictures(band, pictures):
    for axes, item in itertools.zip_longest(band.subplots(1, _MOST_PICTURES), pictures):
        axes.set_axis_off()
        if item:
            axes.imshow(np.asarray(item[1]).squeeze().clip(0, 1), cmap="gray", vmin=0, vmax=1)
            axes.set_title(item[0], fontsize="small")


def draw(rows, plots, title, path):
    bands = []
    for given in plots:
        plot = {**given, "order": list(_groups(rows, given.get("lines")))}
        for own in _groups(rows, plot.get("rows")).values():
            if plot["kind"] == "pictures":
                named = (item for row in own for item in row.get("pictures", {}).items())
                shown = list(dict(named).items())
                starts = range(0, len(shown), _MOST_PICTURES)
                bands += [(_pictures, shown[k : k + _MOST_PICTURES]) for k in starts]
            else:
                needed = {"curves": "curve", "grid": plot["x"]}.get(plot["kind"], plot["y"])
                own = [row for row in own if row.get(needed) is not None]
                bands.append((_chart, _groups(own, plot.get("panels")), plot))
    width = max(_LEAST_WIDTH, *(_PANEL_WIDTH * min(len(band[1]), 5) for band in bands))
    figure = Figure((width, _PANEL_HEIGHT * len(bands) + 0.4), layout="constrained")
    figure.suptitle(title)
    for band, (paint, *content) in zip(figure.subfigures(len(bands), squeeze=False).flat, bands):
        paint(band, *content)
    figure.savefig(path, dpi=90)
