import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.layers import LAYERS
from tests.patches import LowRank
from tests.problems import random_stream
from torch_trpca import ORLTM, RTCUR, RobustTucker

pytestmark = pytest.mark.xdist_group("compile")

LOADING = """
import sys, torch
from torch_trpca import ShrinkageTucker

x, expected = torch.load(sys.argv[1] + "/pair.pt")
torch.testing.assert_close(torch.export.load(sys.argv[1] + "/model.pt2").module()(x), expected)
"""


class Splitter(nn.Module):
    def __init__(self, solver, options):
        super().__init__()
        self.solver, self.options = solver, options

    def forward(self, x):
        result = self.solver(x, batch_dims=1, **self.options)
        return *result.split(x), result.converged


def exported(model, x, **options):
    shapes = ({0: torch.export.Dim("batch")},)
    return torch.export.export(model, (torch.stack([x, x, x]),), dynamic_shapes=shapes, **options)


@pytest.mark.parametrize(
    ("name", "strict"), [*((name, False) for name in LAYERS), ("ShrinkageTucker", True)]
)
def test_a_small_program_serves_every_batch_size(name, strict):
    x, options, _ = LAYERS[name].problem(noise=0.02)
    model = Splitter(LAYERS[name].solver(2, tol=None, max_iter=20, learnable=True), options)
    program = exported(model, x, strict=strict)
    assert len(program.graph.nodes) < 200
    for size in (1, 5):
        batch = torch.stack([x * (1 + k) for k in range(size)])
        with torch.no_grad():
            assert_close(program.module()(batch), model(batch), rtol=1e-3, atol=1e-3)


def test_it_loads_in_a_new_process_after_the_import_of_a_solver(tmp_path):
    x = LAYERS["ShrinkageTucker"].problem(noise=0.02)[0]
    solvers = (LAYERS[name].solver(2, tol=None, max_iter=4, learnable=True) for name in LAYERS)
    model = nn.Sequential(*map(LowRank, solvers))
    nn.init.constant_(model[3].solver.log_level, 0.5)
    torch.export.save(exported(model, x), tmp_path / "model.pt2")
    batch = torch.stack([x, 2 * x])
    with torch.no_grad():
        torch.save((batch, exported(model, x).module()(batch)), tmp_path / "pair.pt")
    subprocess.run([sys.executable, "-c", LOADING, tmp_path], check=True)
    assert (tmp_path / "model.pt2").stat().st_size < 1e6


@pytest.mark.parametrize("solver", [RTCUR(2), RobustTucker(tol=None)], ids=str)
def test_a_solver_that_branches_on_the_data_is_refused(solver):
    with pytest.raises(ValueError, match="tol=None and any rank given"):
        exported(LowRank(solver), LAYERS["RTCUR-FF"].problem()[0])


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace.*deprecated:DeprecationWarning")
def test_the_old_tracer_is_refused():
    frames, stream = random_stream(24, (6, 6))[0], ORLTM(3, warmup=24)
    stream(frames)
    for model in (LowRank(RTCUR(2, tol=None, max_iter=2)), stream.eval()):
        with pytest.raises(RuntimeError, match=r"jit\.trace .* use torch\.export"):
            torch.jit.trace(model, frames)
