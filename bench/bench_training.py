"""Learning to denoise patches: solvers as layers, beside a CNN and a hand-written ADMM."""

import statistics
import time

import pytest
from torch import nn

from bench.plain_admm import UnrolledAdmm
from bench.timing import medians
from tests.layers import LAYERS
from tests.patches import NOISE, Cnn, LowRank, held_out_error, patches, train, updates
from torch_trpca import RobustTucker, ShrinkageTucker

pytestmark = pytest.mark.usefixtures("real_data")

SEEDS, STEPS, UPDATES, SECONDS = (21, 22, 23), 8, 300, 30
SCENES = "pines", "jasper", "sandiego", "mri"  # the defaults were developed on the first two


def learnable():
    return LowRank(ShrinkageTucker(tol=None, max_iter=STEPS, learnable=True))


def at_rank_four(gradient="exact"):
    return LowRank(RobustTucker(4, tol=None, max_iter=STEPS, gradient=gradient))


def for_seconds(seconds):
    start = time.perf_counter()
    while (share := (time.perf_counter() - start) / seconds) < 1:
        yield share


def trained_error(model, name, seed, progress, **options):
    train(model, name, seed, progress, **options)
    return held_out_error(model, name, seed)


def row(name, by_seed):
    """Each column's mean, and its range over the seeds."""
    cells = [f"{statistics.mean(c):.3g} ({min(c):.3g} to {max(c):.3g})" for c in zip(*by_seed)]
    return f"| {name} | {' | '.join(cells)} |"


@pytest.mark.parametrize("name", NOISE)
def test_a_learned_solver(figure, name):
    """RobustTucker(4), ours untrained, ours, the ADMM at its better rate, and ours over that."""

    def errors(seed):
        untrained = [held_out_error(model, name, seed) for model in (at_rank_four(), learnable())]
        ours = trained_error(learnable(), name, seed, updates(UPDATES))
        admm = min(
            trained_error(UnrolledAdmm(STEPS), name, seed, updates(UPDATES), rates=(rate, 0))
            for rate in (0.04, 0.1)
        )
        return *untrained, ours, admm, ours / admm

    figure(row(name, map(errors, SEEDS)))


@pytest.mark.parametrize("batch", [8, 16, 32, 64])
def test_an_update(figure, batch):
    x, clean = patches("pines", batch, 0)
    models = learnable(), UnrolledAdmm(STEPS), UnrolledAdmm(STEPS, by_gram=True)
    steps = [lambda model=model: (model(x) - clean).square().mean().backward() for model in models]
    ours, *peers = medians(*steps, rounds=41)
    figure(
        "batch {}: {:.0f} ms; the ADMM takes {:.2f}x that, and by Gram matrices {:.2f}x".format(
            batch, 1e3 * ours, *(peer / ours for peer in peers)
        )
    )


@pytest.mark.parametrize("name", SCENES)
def test_a_network_in_front(figure, name):
    """The CNN, the solver, both, and the ratio of the last two, after equal times."""

    def errors(seed):
        models = Cnn(seed), learnable(), nn.Sequential(Cnn(seed), learnable())
        cnn, solver, both = (trained_error(m, name, seed, for_seconds(SECONDS)) for m in models)
        return cnn, solver, both, both / solver

    figure(row(name, map(errors, SEEDS)))


@pytest.mark.parametrize("name", LAYERS)
def test_the_gradients_gain(figure, name):
    """Its norm over the incoming one's, in the worst of 64 patches of each scene."""
    gains = {"exact": [], "detached": []}
    for gradient, found in gains.items():
        model = LowRank(LAYERS[name].solver(4, tol=None, max_iter=STEPS, gradient=gradient))
        for scene in SCENES:
            x, clean = patches(scene, 64, SEEDS[0], test=True)
            low_rank = model(x.requires_grad_())
            low_rank.backward(incoming := low_rank.detach() - clean)
            found += (x.grad.flatten(1).norm(dim=1) / incoming.flatten(1).norm(dim=1)).tolist()
    summaries = [
        f"{key} {statistics.median(g):.2g}, at most {max(g):.3g}" for key, g in gains.items()
    ]
    figure(f"{name}: {'; '.join(summaries)}")
