"""ShrinkageTucker with `tol=None`. `tests/solvers/engine` has what it shares with other layers."""

import numpy as np
import pytest
import torch

from bench.plain_admm import UnrolledAdmm
from tests.kernels.backends import needs_native
from tests.layers import like, planted_batch
from tests.patches import Cnn, LowRank, held_out_error, patches, train, updates
from tests.problems import decaying, random_mask, relative_error, rms
from torch_trpca import RobustTucker, ShrinkageTucker
from torch_trpca.kernels._backends import using


def layer(steps=8, **options):
    return ShrinkageTucker(tol=None, max_iter=steps, **options)


@pytest.mark.parametrize("name", ["planted", "kinetic", "pines", "jasper"])
def test_untrained_it_is_no_worse_than_a_fit_at_rank_four(name, request):
    if name != "planted":
        request.getfixturevalue("real_data")
    solvers = layer(), RobustTucker(4, tol=None, max_iter=8)
    ours, theirs = (held_out_error(LowRank(solver), name, 5, 32) for solver in solvers)
    assert ours <= theirs


@pytest.mark.slow
def test_trained_it_beats_an_unrolled_admm_by_a_fifth(real_data):
    models = LowRank(layer(learnable=True)), UnrolledAdmm(by_gram=True)
    for model, rate in zip(models, (0.04, 0.1)):  # each one's best
        train(model, "jasper", 5, updates(300), rates=(rate, 0))
    ours, theirs = (held_out_error(model, "jasper", 5) for model in models)
    assert ours < 0.8 * theirs


@pytest.mark.slow
def test_a_network_in_front_of_it_beats_either_alone(real_data):
    solvers = [LowRank(layer(learnable=True)) for _ in range(2)]
    models = torch.nn.Sequential(Cnn(0), solvers[0]), Cnn(0), solvers[1]
    for model in models:
        train(model, "pines", 5, updates(400))
    both, *alone = (held_out_error(model, "pines", 5) for model in models)
    assert both < min(alone)


def test_a_spoilt_schedule_is_learned_again():
    model = LowRank(layer(learnable=True))
    best = held_out_error(model, "planted", 0, 8)
    torch.nn.init.constant_(model.solver.log_width, 1.0)
    assert held_out_error(model, "planted", 0, 8) > 10 * best
    train(model, "planted", 0, updates(60), batch=4)
    assert held_out_error(model, "planted", 0, 8) < 3 * best


@pytest.mark.parametrize("steps", [8, 80])
@pytest.mark.parametrize(
    ("shape", "missing"),
    [((20, 18, 16), 0), ((20, 18, 16), 0.4), ((9,) * 4, 0), ((80, 60), 0), ((300, 5, 6), 0.1)],
    ids=str,
)
def test_it_removes_the_outliers_and_most_of_the_noise(shape, missing, steps):
    truth = planted_batch(3, 0, shape, outlier_rate=0)[1]
    # A table's columns are brought to one spread, where the layer takes their noise to be alike.
    truth = truth / truth.std(1 if len(truth[0]) > 100 else None, keepdim=True)
    spikes = 8 * like(truth, 1) * ~random_mask(truth.shape, 0.05, seed=3)
    x, mask = truth + 0.1 * like(truth, 2) + spikes, random_mask(shape, missing)
    found = layer(steps)(x, mask=mask, batch_dims=1).low_rank.to_dense()
    assert (found - truth).square().mean() < 0.1**2 / 2


@pytest.mark.parametrize("shape", [(40, 30, 20), (50, 1000)], ids=str)
def test_its_verdict_rests_on_hidden_entries(shape):
    x, truth = decaying(shape)
    result = layer(12)(x)
    assert result.converged
    assert 1 / 2 < result.uncertainty / rms(np.asarray(result.low_rank) - truth) < 2
    assert (result.split(x)[1].numpy() != 0)[np.abs(x - truth) > 3].mean() > 0.97
    assert not layer(12)(like(torch.empty(shape), 0)).converged


def test_activations_that_are_mostly_zero_keep_their_signal():
    truth = planted_batch(2, 0, (16, 16, 16), outlier_rate=0)[1]
    truth[:, 6:] = 0
    x = truth + (truth != 0) * (0.02 * like(truth, 0) + 9 * ~random_mask(truth.shape, 0.05))
    assert relative_error(layer()(x, batch_dims=1).low_rank, truth) < 0.05


def test_a_columns_unit_and_offset_do_not_matter():
    x = planted_batch(1, 0, (300, 12), noise=0.05, dtype=torch.float64)[0][0]
    units = 10.0 ** torch.arange(-6, 6)
    found = layer()((x + 100) * units).low_rank.to_dense() / units - 100
    assert relative_error(found, layer()(x).low_rank) < 1e-6


@needs_native
def test_the_back_ends_agree_forward_and_backward():
    x, found = patches("planted", 3, 0)[0].double().requires_grad_(), []
    solver = layer(learnable=True).double()
    for backend in ("native", "torch"):
        with using(backend):
            low_rank = solver(x, batch_dims=1).low_rank.to_dense()
            gradients = torch.autograd.grad(low_rank, [x, *solver.parameters()], like(x, 1))
            found.append([low_rank, *gradients])
    assert max(map(relative_error, *found)) < 1e-3
