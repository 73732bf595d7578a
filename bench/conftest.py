"""Timing through pytest-benchmark, and a closing table of ratios within this run."""

import collections

import pytest
import torch

from tests.conftest import device, real_data  # noqa: F401

_RACES = collections.defaultdict(list)
_FIGURES = []


@pytest.fixture
def race(benchmark, request):
    """Time a function as one entrant of a race, and note the error of what it returns."""

    def enter(title, entrant, function, error, *, rounds=1, peer=False):
        def finished():
            result = function()
            if torch.cuda.is_available():
                torch.cuda.synchronize()
            return result

        if "device" in request.fixturenames:
            kind = request.getfixturevalue("device").type
            if peer and kind != "cpu":
                pytest.skip("a peer runs once, on the CPU")
            entrant = entrant if kind == "cpu" else f"{entrant} {kind}"
        benchmark.group = title
        result = benchmark.pedantic(finished, rounds=rounds, warmup_rounds=int(rounds > 3))
        benchmark.extra_info["error"] = found = error(result)
        _RACES[title].append((entrant, benchmark.stats["median"], found, peer))
        return found

    return enter


@pytest.fixture
def figure():
    """Add a line to the closing table."""
    return _FIGURES.append


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("median time, error, and each peer's time over ours")
    for title, entrants in _RACES.items():
        terminalreporter.line(title)
        peers = [(name, seconds) for name, seconds, _, peer in entrants if peer]
        for name, seconds, error, peer in entrants:
            ratios = "" if peer else ", ".join(f"{t / seconds:.3g}x {p}" for p, t in peers)
            terminalreporter.line(f"  {name:<24} {seconds:9.3f} s  {error:9.3g}  {ratios}")
    for line in _FIGURES:
        terminalreporter.line(line)
