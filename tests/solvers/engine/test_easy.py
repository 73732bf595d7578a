"""An easy problem costs little, and a hard one loses nothing by the try."""

from functools import partial

import pytest
import torch

from tests.problems import relative_error
from tests.verdicts import told
from torch_trpca import RTCUR, RobustTucker, TuckerTensor
from torch_trpca.datasets import planted_tucker
from torch_trpca.solvers._verdict import audit
from torch_trpca.tensors._source import Source

SHAPE = (170, 160, 150)
SOLVERS = [RobustTucker, RTCUR, partial(RTCUR, sampling="chidori", resample=True)]


@pytest.fixture
def entries_read(monkeypatch):
    counts, read = [], Source._sample

    def counting(*args):
        values, observed = read(*args)
        counts.append(values.numel())
        return values, observed

    monkeypatch.setattr(Source, "_sample", counting)
    return counts


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_an_easy_problem_reads_less(solver, entries_read):
    x, truth = planted_tucker(SHAPE, 3, outlier_rate=0.1)
    result = told(solver(3), x, converged=True)
    easy = sum(entries_read)
    entries_read.clear()
    told(solver(3, max_iter=50), x, converged=True)  # too few steps to risk a try
    assert relative_error(result.low_rank, truth) < 1e-4
    assert easy < sum(entries_read) / 2


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_hard_problem_gets_the_answer_that_it_would_without_the_try(solver):
    x, truth = planted_tucker(SHAPE, 3, outlier_rate=0.3, noise=0.01)
    tried, plain = (told(solver(3, max_iter=steps), x) for steps in (200, 99))
    assert tried.iterations > plain.iterations
    assert torch.equal(tried.low_rank.core, plain.low_rank.core)
    assert relative_error(tried.low_rank, truth) < 0.01


@pytest.mark.parametrize("solver", SOLVERS)
def test_in_a_batch_only_the_hard_members_go_on(solver):
    problems = [planted_tucker(SHAPE, 3, noise=noise, seed=1) for noise in (0, 0.01)]
    batch = torch.stack([x for x, _ in problems])
    result = told(solver(3), batch, batch_dims=1)
    low_rank, sparse = result.split(batch)
    for k, (x, truth) in enumerate(problems):
        alone = told(solver(3), x)
        assert relative_error(low_rank[k], truth) < (1e-4, 0.01)[k]
        assert abs(result.iterations[k] - alone.iterations) <= 1
        assert ((sparse[k] != 0) != (alone.split(x)[1] != 0)).float().mean() < 1e-3


def spoilt_fits():
    """Each with its data. Only the first is right."""
    x, truth = planted_tucker((90, 80, 70), 2)
    yield x, truth
    for mode in range(3):
        factors = [factor.clone() for factor in truth.factors]
        factors[mode][7] *= 1.01
        yield x, TuckerTensor(truth.core, factors)
    yield x + 1e-3 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0)), truth
    lacking = x.clone()
    lacking[:40, :40] += 3
    yield lacking, truth


def test_the_short_check_clears_only_what_the_whole_audit_finds_exact():
    xs, fits = zip(*spoilt_fits())
    factors = [torch.stack(own) for own in zip(*(fit.factors for fit in fits))]
    low_rank = TuckerTensor(torch.stack([fit.core for fit in fits]), factors)
    problem = Source(torch.stack(xs), batch_dims=1), low_rank, 100, 0, 1e-5
    cleared, short = audit.plainly_exact(*problem)
    assert cleared.tolist() == [True] + [False] * 5
    whole = audit.audit(*problem)
    assert (whole.fault[0], whole.noisy[0], whole.doubts[0]) == (0, False, False)
    assert 0.8 < short.threshold[0] / whole.threshold[0] < 1.25
