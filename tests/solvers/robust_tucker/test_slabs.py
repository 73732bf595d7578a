"""Starting processes is slow, so three of them play out every scene in turn."""

import os
import time
from contextlib import nullcontext
from unittest import mock

import pytest
import torch
from torch import distributed

from tests.problems import random_mask
from tests.slabs import TIMEOUT, in_processes
from tests.verdicts import told
from torch_trpca import RobustTucker, decompose
from torch_trpca.datasets import planted_tucker
from torch_trpca.tensors._source import Source

pytestmark = pytest.mark.xdist_group("slabs")

SHAPE = (70, 60, 50)
CUTS = {2: (0, 49, 70), 3: (0, 2, 27, 70)}
PROBLEMS = {
    "exact": ({"outlier_rate": 0.3}, 3, 0),
    "noisy and masked": ({"noise": 0.02}, 3, 0.3),
    "unknown rank": ({}, None, 0),
}


def solve(name, rows=slice(None), **options):
    settings, rank, missing = PROBLEMS[name]
    x, truth = planted_tucker(SHAPE, 3, **settings)
    mask = random_mask(SHAPE, missing)[rows] if missing else None
    result = decompose(x[rows], rank, mask=mask, **options)
    squares = float((result.split(x[rows])[0] - truth[rows]).square().sum())
    return squares / float(truth.to_dense().square().sum()), (
        result.converged,
        result.iterations,
        result.low_rank.rank,
    )


def outcome(function):
    try:
        return function()
    except (ValueError, RuntimeError) as error:
        return str(error)


def scenes(index, size):
    world, seen = distributed.group.WORLD, {}
    for group, cuts in ((distributed.new_group([0, 1]), CUTS[2]), (world, CUTS[3])):
        for name in PROBLEMS if index < len(cuts) - 1 else ():
            seen[name, len(cuts) - 1] = solve(name, slice(*cuts[index : index + 2]), group=group)

    x, last = planted_tucker(SHAPE, 3).x[slice(*CUTS[3][index : index + 2])], index == size - 1
    seen["low rank"] = told(decompose, x, 1, group=world).converged
    seen["NaN"] = outcome(lambda: decompose(x * torch.nan if last else x, 3, group=world))
    seen["shape"] = outcome(lambda: decompose(x[:, last:], 3, group=world))
    seen["settings"] = outcome(lambda: decompose(x, 2 + last, group=world))

    def stop(step):
        if step.iteration == 2:
            raise StopIteration

    seen["stop"] = RobustTucker(3)(x, group=world, callback=stop if last else None).iterations

    def run_out(*_, **__):
        raise torch.OutOfMemoryError("CUDA out of memory")

    for stage in ("measure_observed_share", "fibers"):
        with mock.patch.object(Source, stage, run_out) if last else nullcontext():
            seen["memory", stage] = outcome(lambda: decompose(x, 3, group=world))
    callback = run_out if last else lambda _: None
    seen["memory", "step"] = outcome(lambda: RobustTucker(3)(x, group=world, callback=callback))
    seen["everyone"] = everyone = [None] * size
    distributed.all_gather_object(everyone, {k: v for k, v in seen.items() if k != "everyone"})
    start = time.monotonic()
    die = (lambda _: os._exit(1)) if last else None
    seen["death"] = outcome(lambda: RobustTucker(3)(x, group=world, callback=die))
    return seen | {"waited": time.monotonic() - start}


@pytest.fixture(scope="module")
def survivors():
    *survivors, dead = in_processes(scenes, 3)
    assert dead is None
    assert all(isinstance(seen, dict) for seen in survivors), survivors
    return survivors


@pytest.mark.parametrize("size", CUTS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_uneven_slabs_reach_one_process_accuracy_and_stop_together(survivors, name, size):
    squares, endings = zip(*(seen[name, size] for seen in survivors[0]["everyone"][:size]))
    assert sum(squares) ** 0.5 < max(1.3 * solve(name)[0] ** 0.5, 2e-5)
    assert len(set(endings)) == 1
    assert endings[0][::2] == (True, (3, 3, 3))


def test_failures_and_stops_reach_every_process(survivors):
    for seen in survivors[0]["everyone"]:
        assert (seen["low rank"], seen["stop"]) == (False, 2)
        assert "NaN" in seen["NaN"]
        assert "process 2 has slices of shape (59, 50)" in seen["shape"]
        assert "process 2 has RobustTucker(rank=3" in seen["settings"]


@pytest.mark.parametrize("stage", ["measure_observed_share", "fibers", "step"])
def test_when_one_process_runs_out_of_memory_the_others_say_so(survivors, stage):
    messages = [seen["memory", stage] for seen in survivors[0]["everyone"]]
    assert messages == ["process 2 failed: CUDA out of memory"] * 2 + ["CUDA out of memory"]


def test_when_one_process_dies_the_others_fail(survivors):
    for seen in survivors:
        assert "another process died" in seen["death"]
        assert seen["waited"] < 2 * TIMEOUT


def test_a_group_has_to_be_one():
    with pytest.raises(TypeError, match="init_process_group"):
        decompose(torch.ones(4, 4), group="world")
