"""The command's options, and their help."""

from pathlib import Path
from typing import Annotated, Any

import typer

_GAPS, _TABLES = "Gaps", "Tables"


def _option(
    help: str, *spellings: str, metavar: str | None = None, panel: str | None = None
) -> Any:
    return typer.Option(*spellings, help=help, metavar=metavar, rich_help_panel=panel)


_DEVICE = "cpu, cuda, cuda:1 and so on; auto, the default, takes a GPU for a large, dense job."
Device = Annotated[str, _option(_DEVICE)]
OptionalDevice = Annotated[str | None, _option(_DEVICE)]
Force = Annotated[bool, _option("Replace earlier outputs.", "--force")]
Key = Annotated[str | None, _option("Which array or sheet, if the file has several.")]
Rank = Annotated[
    str | None,
    _option(
        "For an array, 3 or 3,3,2 (default: estimated). For a video, the most background images to "
        "learn (default 10)."
    ),
]
SolverName = Annotated[
    str | None, _option("For an array: tucker (default), cp, rtcur, awrtrd, sawrtrd, istht or tnn.")
]
Nonnegative = Annotated[bool, _option("With --solver cp, no factor is negative.", "--nonnegative")]
Video = Annotated[
    bool, _option("Treat an array or a TIFF stack as a video, with time first.", "--video")
]
Online = Annotated[
    bool,
    _option(
        "Separate a video in one pass, writing as it goes. Ctrl-C keeps what is done.", "--online"
    ),
]
Formats = Annotated[
    list[str] | None,
    _option("Also write an array's parts as mat or tif.", "--format", metavar="NAME"),
]
Config = Annotated[Path | None, _option("A TOML file of these options, and the solver's.")]
Outliers = Annotated[str, _option("keep them as they are, or replace them like gaps.")]
Bounds = Annotated[
    str | None,
    _option(
        "The least and the greatest fill, as in 0,100 or -inf,inf (default: no negative fill where "
        "there is no negative value).",
        metavar="LOW,HIGH",
    ),
]

Missing = Annotated[
    list[str] | None,
    _option(
        "A value that stands for a gap, such as -9999. It may be given several times.",
        metavar="VALUE",
        panel=_GAPS,
    ),
]
Observed = Annotated[
    Path | None,
    _option("A mask in which true or white marks the good entries.", metavar="FILE", panel=_GAPS),
]
Damaged = Annotated[
    Path | None,
    _option(
        "A mask in which true or white marks the entries to fill in. A mask is an array, an image "
        "for every frame, or a video or folder with one for each.",
        metavar="FILE",
        panel=_GAPS,
    ),
]
MaskKey = Annotated[
    str | None, _option("Which array of the mask's file, if it has several.", panel=_GAPS)
]
MaskAsObserved = Annotated[Path | None, _option("Here, the same as --observed.", panel=_GAPS)]
MaskAsDamaged = Annotated[
    Path | None,
    _option("Here, the same as --damaged: white marks the pixels to repair.", panel=_GAPS),
]

Labels = Annotated[
    str | None,
    _option(
        "Columns that are not measurements, by name or number, as in date,3; or none. Columns of "
        "text are always kept out.",
        metavar="COLUMNS",
        panel=_TABLES,
    ),
]
Pivot = Annotated[
    str | None,
    _option(
        "For a table with a row for each time and sensor: the columns that give a value's row and "
        "column, and the values, as in time,sensor,value or time,site,wind+rain; or none.",
        metavar="ROW,COLUMN,VALUE",
        panel=_TABLES,
    ),
]
HeaderRows = Annotated[
    int | None, _option("The number of rows above the data.", metavar="N", panel=_TABLES)
]
Decimal = Annotated[
    str | None, _option("The decimal mark, a point or a comma.", metavar="MARK", panel=_TABLES)
]

SEPARATE_EPILOG = """
Examples:

torch-trpca separate clip.mp4 -o out

torch-trpca separate sensors.csv -o out --missing -9999

torch-trpca separate scans.mat --key left --rank 5,5,3 --format mat -o out

torch-trpca separate stack.tif --video --damaged dead-pixels.png -o out

Choosing a solver: start with the default, tucker, which finds the rank and copes with noise, \
gaps and many outliers. cp finds components that can be read, such as spectra, and writes them as \
tables. rtcur is for large, clean arrays of known rank without gaps. awrtrd, and \
for large arrays sawrtrd, fit a tensor ring, which suits images and many axes. For three axes, \
istht fills gaps where there are no outliers, and tnn needs no rank.
"""
FILL_EPILOG = """
Examples:

torch-trpca fill sensors.csv -o filled.csv --missing -9999

torch-trpca fill sea.nc --key sst --outliers replace -o out
"""
RESTORE_EPILOG = """
Examples:

torch-trpca restore scan.png -o repaired.png

torch-trpca restore film.mp4 -o repaired.mp4 --damaged scratches.png

torch-trpca restore stack.tif -o repaired.tif --missing 0
"""
