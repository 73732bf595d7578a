"""What a release offered keeps working, and what it stored keeps opening."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

import torch_trpca as trpca
from tests.problems import relative_error
from tests.release import interface
from tests.release.pin import SOLVERS, answers

RELEASES = sorted(Path(__file__).parents[1].glob("fixtures/release_*"))
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def each(pattern):
    paths = [path for folder in RELEASES for path in sorted(folder.glob(pattern))]
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.stem}")


def unpickled(path):
    return pickle.loads(path.read_bytes())


def pinned(path, part):
    return json.loads(path.with_name("interface.json").read_text())[part]


def assert_answers_as_stored(obj, path):
    with np.load(path.with_name("expected.npz")) as stored:
        x = torch.from_numpy(stored[f"{path.stem}.x"])
        count = sum(key.startswith(f"{path.stem}.") for key in stored) - 1
        expected = [torch.from_numpy(stored[f"{path.stem}.{k}"]) for k in range(count)]
    for found, wanted in zip(answers(obj, x), expected, strict=True):
        if isinstance(obj, trpca.ORLTM):  # to the noise in its stream
            assert relative_error(found, wanted) < 1e-2
        elif isinstance(obj, torch.nn.Module):
            assert relative_error(found, wanted) < 1e-4
        else:
            assert_close(found, wanted, rtol=1e-4, atol=1e-4)


@each("interface.json")
def test_every_released_call_is_still_accepted_and_means_the_same(path):
    today = interface.signatures(map(unpickled, path.parent.glob("*.pickle")))
    for name, released in pinned(path, "signatures").items():
        assert [p for p in released if p not in today[name]] == [], name
        positional = [p for p in released if p[1] in _POSITIONAL]
        assert today[name][: len(positional)] == positional, name
        added = [p for p in today[name] if p not in released and not p[1].startswith("VAR")]
        assert all(default is not None for _, _, default in added), name


@each("interface.json")
def test_every_released_flag_is_still_accepted(path):
    today = interface.flags()
    for command, released in pinned(path, "flags").items():
        assert {flag: today[command].get(flag) for flag in released} == released
        assert all(
            flag in released for flag, (_, required, _) in today[command].items() if required
        )


@each("*.pickle")
def test_a_pickle_gives_its_stored_answers_and_can_be_stored_again(path):
    obj = unpickled(path)
    assert [name for name in pinned(path, "attributes")[path.stem] if not hasattr(obj, name)] == []
    again = pickle.loads(pickle.dumps(obj))
    assert repr(again) == repr(obj)
    assert_answers_as_stored(obj, path)
    assert_answers_as_stored(again, path)


@each("learnable_*.safetensors")
def test_learned_parameters_load_into_a_new_solver(path):
    solver = SOLVERS[path.stem.removeprefix("learnable_")][0](learnable=True)
    solver.load_state_dict(safetensors.torch.load_file(path))
    trained = unpickled(path.with_suffix(".pickle"))
    assert repr(solver) == repr(trained)
    assert_close(solver.state_dict(), trained.state_dict(), rtol=0, atol=0)
    assert_answers_as_stored(solver, path)


@each("names.pkl")
def test_pickled_functions_and_classes_are_todays(path):
    today = interface.public_names()
    assert [name for name, item in unpickled(path).items() if item is not today[name]] == []


@each("checkpoint.pt")
def test_a_checkpoint_opens_with_only_the_public_classes_allowed(path):
    classes = [item for item in interface.public_names().values() if isinstance(item, type)]
    with torch.serialization.safe_globals(classes):
        loaded = torch.load(path, weights_only=True)
    for name, solver in zip(SOLVERS, loaded):
        assert repr(solver) == repr(SOLVERS[name][0]())


@each("names.pkl")
def test_pickles_open_in_a_program_that_has_not_imported_the_package(path):
    code = """
import pathlib, pickle, sys
for path in pathlib.Path(sys.argv[1]).glob("*.p*k*"):
    for name in [name for name in sys.modules if name.startswith("torch_trpca")]:
        del sys.modules[name]
    pickle.loads(path.read_bytes())
"""
    subprocess.run([sys.executable, "-c", code, path.parent], check=True, timeout=300)


@pytest.mark.xdist_group("compile")
@each("fixed_steps.pickle")
def test_an_unpickled_solver_compiles(path):
    compiled = torch.compile(unpickled(path), fullgraph=True, backend="eager")
    assert_answers_as_stored(compiled, path)
