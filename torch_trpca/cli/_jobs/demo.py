"""Generating a table and a clip, and running the commands on them."""

from pathlib import Path
from typing import Any

import numpy as np

from ...datasets import demo_clip
from ...io._array_files.contents import Request
from ...io._arrays import open_array
from ...io._frames.reader import DEFAULT_RATE
from ...io._readers import open_frames
from ...io._tables.delimited import open_delimited
from ...io._writers import video_writer
from ...tasks._fill.dense import Options
from .._devices import Chooser
from .fill import Outputs, fill_file
from .video import separate_video
from .video_outputs import OUTPUTS

TABLE, CLIP, FILLED = "sensors.csv", "input.mp4", Outputs.beside("filled")
TABLE_OUTPUTS = (
    *(f"{name}.csv" for name in FILLED[:3]),
    f"{FILLED.preview}.png",
    f"{FILLED.report}.json",
)
DEMO_OUTPUTS = (TABLE, *TABLE_OUTPUTS, CLIP, *OUTPUTS)

_SENSORS = {
    "air_C": (12, 4),
    "soil_C": (10, 2),
    "humidity": (70, 9),
    "pressure_hPa": (1008, 6),
    "ozone": (55, 12),
    "no2": (35, 8),
}
_HOURS, _OUTAGE = 21 * 24, 30


def write_table(path: Path) -> None:
    """Hourly readings that follow the day and the weather, with noise, spikes and outages."""
    rng, hours = np.random.default_rng(0), np.arange(_HOURS)
    causes = np.sin(2 * np.pi * hours[:, None] / (24, 12, 131, 290) + rng.uniform(0, 6, 4))
    x = causes @ (rng.normal(size=(4, len(_SENSORS))) * [[1], [0.2], [0.6], [0.6]])
    x = x / x.std(0) + 0.05 * rng.normal(size=x.shape)
    x += (rng.random(x.shape) < 0.005) * rng.uniform(3, 5, x.shape)
    x[rng.random(x.shape) < 0.05] = np.nan
    for column, start in enumerate(rng.integers(_HOURS - _OUTAGE, size=len(_SENSORS))):
        x[start : start + _OUTAGE, column] = np.nan
    levels, spreads = np.array(list(_SENSORS.values())).T
    times = np.datetime64("2026-05-01T00:00") + hours * np.timedelta64(1, "h")
    rows = [
        [str(time), *(f"{v:.2f}" * (v == v) for v in row)]
        for time, row in zip(times, (levels + spreads * x).tolist())
    ]
    path.write_text("".join(",".join(row) + "\n" for row in [["time", *_SENSORS], *rows]))


def fill_a_table(scratch: Path, folder: Path, choose: Chooser) -> dict[str, Any]:
    """Write into `scratch` what will lie in `folder`, and return the report."""
    write_table(scratch / TABLE)
    with open_array(scratch / TABLE, open_delimited, Request()) as content:
        assert content.writer is not None
        job = content, None, Options(True), content.writer, scratch, FILLED
        return fill_file(*job, device=choose(0), label=folder / TABLE)


def separate_a_clip(scratch: Path, folder: Path, choose: Chooser) -> dict[str, Any]:
    frames = demo_clip().frames.numpy()
    with video_writer(scratch / CLIP, frames.shape[1], frames.shape[2], DEFAULT_RATE) as write:
        write(frames)
    reader = open_frames(scratch / CLIP)
    return separate_video(reader, scratch, rank=None, choose=choose, label=folder / CLIP)
