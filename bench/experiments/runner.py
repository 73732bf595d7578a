"""Run the papers' experiments, and write a table and a plot for each."""

import argparse
import importlib
import inspect
import os
import tempfile
import tomllib
import traceback
import warnings
from pathlib import Path

from bench.experiments import timed
from bench.experiments.plots import draw
from bench.experiments.tables import markdown, write_csv
from bench.settings import CONFIGS
from tests import real_data
from torch_trpca import ConvergenceWarning

SIZES = ("quick", "full")


def known_names():
    return sorted(path.stem for path in CONFIGS.glob("*.toml"))


def read(name, size):
    """Return a config, and its experiment's settings at a size. `name` may also be a path."""
    path = Path(name) if name.endswith(".toml") else CONFIGS / f"{name}.toml"
    if not path.is_file():
        raise ValueError(f"there is no such file; the experiments are {', '.join(known_names())}")
    config = tomllib.loads(path.read_text("utf-8-sig"))
    if missing := [key for key in ("title", "function", "plot", size) if key not in config]:
        raise ValueError(f"it lacks {' and '.join(missing)}; start from a copy of one in configs/")
    return config, config.get("settings", {}) | config[size]


def experiment(config, settings):
    """Return the config's function, having checked that it takes the settings."""
    module, _, name = config["function"].partition(".")
    function = getattr(importlib.import_module(f"{__package__}.{module}"), name)
    inspect.signature(function).bind(**settings)
    return function


def write(name, config, size, rows, folder):
    """Replace the last run's files only once the new ones are whole."""
    folder.mkdir(parents=True, exist_ok=True)
    table = markdown(rows)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        parts = [f"# {config['title']} ({size} size)", config.get("claim", "").strip(), table]
        page = "\n\n".join([*filter(None, parts), f"![{config['title']}]({name}.png)\n"])
        Path(scratch, f"{name}.md").write_text(page, encoding="utf-8")
        write_csv(rows, Path(scratch, f"{name}.csv"))
        draw(rows, config["plot"], config["title"], Path(scratch, f"{name}.png"))
        for path in Path(scratch).iterdir():
            os.replace(path, folder / path.name)
    return table


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m bench.experiments", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"a .toml file, or any of {known_names()}")
    parser.add_argument("--size", choices=SIZES, default="quick")
    parser.add_argument("--output", type=Path, default=Path("output", "reproduce"))
    options = parser.parse_args(arguments)
    folder, planned = options.output / options.size, {}
    for name in options.names or known_names():  # a mistake should not wait for its turn
        try:
            config, settings = read(name, options.size)
            planned[Path(name).stem] = config, experiment(config, settings), settings
        except (ValueError, TypeError, AttributeError, ImportError) as error:
            parser.error(f"{name}: {error}")

    outcomes = {"done": [], "skipped": [], "failed": []}
    for name, (config, function, settings) in planned.items():
        if absent := [p for p in config.get("needs", []) if not (real_data.DATA / p).exists()]:
            print(f"{name}: skipped; set TRPCA_DATA to a folder with {', '.join(absent)}\n")
            outcomes["skipped"].append(name)
            continue
        print(f"{name}: {config['title']}", flush=True)
        try:
            # Many of the runs are meant to fail, and the tables show which.
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                rows, seconds = timed(list, function(**settings))
            print(f"{write(name, config, options.size, rows, folder)}\n({seconds:.0f} s)\n")
            outcomes["done"].append(name)
        except Exception:  # hours of other experiments may still be to come
            traceback.print_exc()
            outcomes["failed"].append(name)
    for outcome, names in outcomes.items():
        if names:
            print(f"{outcome}: {', '.join(names)}")
    if outcomes["done"]:
        print(f"The tables and plots are in {folder}")
    return int(bool(outcomes["failed"]))
