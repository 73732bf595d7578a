import functools

import pytest
import torch

from tests.problems import central_hole, checkerboard, random_mask, relative_error, sensed
from torch_trpca import ISTHT, ConvergenceWarning, DenseOperator, TubalTensor, t_truncate
from torch_trpca.datasets import planted_tubal

small = functools.partial(sensed, shape=(12, 12, 5))


def clean(shape, rank, **options):
    return planted_tubal(shape, rank, outlier_rate=0, **options).x


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_the_papers_compressive_sensing(rank, device):
    y, operator, truth = sensed(rank)
    result = ISTHT(rank)(y.to(device), operator=operator)
    assert result.converged
    assert result.low_rank.rank == rank
    assert relative_error(result.low_rank, truth) < 1e-6


@pytest.mark.slow
def test_momentum_halves_the_steps_at_a_fixed_step_size():
    y, operator, truth = small(2)
    fast, basic = (
        ISTHT(2, step_size=0.25, accelerated=flag)(y, operator=operator) for flag in (True, False)
    )
    assert max(relative_error(result.low_rank, truth) for result in (fast, basic)) < 1e-6
    assert fast.iterations <= basic.iterations / 2


def test_slow_progress_is_not_taken_for_noise():
    y, operator, _ = small(1)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        ISTHT(1, step_size=0.005, accelerated=False, max_iter=250)(y, operator=operator)


def test_the_basic_form_follows_the_papers_iteration():
    y, operator, _ = small(1, noise=0.05)
    x = torch.zeros(operator.shape, dtype=y.dtype)
    for _ in range(200):
        x = t_truncate(x + 0.4 * operator.adjoint(y - operator(x)), 1)
    solver = ISTHT(1, step_size=0.4, accelerated=False, tol=None, max_iter=200)
    assert relative_error(solver(y, operator=operator).low_rank, x) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("batch_size", "step_size"), [(1, None), (20, None), (50, 0.2)])
def test_the_stochastic_forms_converge(batch_size, step_size):
    y, operator, truth = sensed(1, shape=(6, 6, 2), share=1.5)
    solver = ISTHT(1, batch_size=batch_size, step_size=step_size, tol=1e-5)
    assert relative_error(solver(y, operator=operator).low_rank, truth) < 1e-4


def test_stochastic_completion():
    x = clean((30, 30, 4), 2)
    result = ISTHT(2, batch_size=1200)(x, mask=random_mask(x.shape, 0.3))
    assert relative_error(result.low_rank, x) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 100])
@pytest.mark.parametrize("noise", [1e-4, 1e-2])
def test_the_error_levels_off_in_proportion_to_the_noise(noise, batch_size):
    y, operator, truth = small(1, noise=noise)
    result = ISTHT(1, batch_size=batch_size)(y, operator=operator)
    assert 0.3 * noise < relative_error(result.low_rank, truth) < noise
    assert result.noise_scale == pytest.approx(noise * float(y.square().mean().sqrt()), rel=0.2)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_operators_scale_does_not_matter(scale):
    y, operator, truth = small(1)
    scaled = DenseOperator(operator.matrix.numpy() * scale, operator.shape)
    assert relative_error(ISTHT(1)((y * scale).float(), operator=scaled).low_rank, truth) < 1e-5


class Masked2dFourier:
    shape = (16, 16, 3)
    kept = random_mask((16, 16, 3), 0.5)

    def __call__(self, x):
        return torch.view_as_real(torch.fft.fft2(x, dim=(0, 1))[self.kept])


class Sampling:
    shape, kept = (16, 16, 3), random_mask((16, 16, 3), 0.3)

    def __call__(self, x):
        return x.detach()[self.kept]  # so only `adjoint` can give the gradient

    def adjoint(self, y):
        return y.new_zeros(self.shape).masked_scatter(self.kept, y)


@pytest.mark.parametrize("batch_size", [None, 300])
@pytest.mark.parametrize("operator", [Masked2dFourier(), Sampling()])
def test_a_users_operator_on_a_batch(operator, batch_size):
    truth = torch.stack([clean(operator.shape, 1, seed=seed) * 10**seed for seed in range(2)])
    y = torch.stack([operator(member) for member in truth])
    result = ISTHT(1, batch_size=batch_size)(y, operator=operator, batch_dims=1)
    assert result.converged.all()
    assert all(relative_error(result.low_rank[k], truth[k]) < 1e-4 for k in range(2))


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_minimize_a_loss_that_is_not_quadratic(scale):
    truth = clean((20, 20, 4), 2, dtype=torch.float64) / 3
    chances = truth.sigmoid()

    def loss(x):
        return scale * torch.nn.functional.binary_cross_entropy_with_logits(x, chances)

    result = ISTHT(2).minimize(loss, torch.zeros_like(truth))
    assert result.converged
    assert relative_error(result.low_rank, truth) < 1e-5


@pytest.mark.parametrize("probabilities", [None, [1, 2, 3, 4] * 2])
def test_minimize_a_mean_of_terms_stochastically(probabilities):
    y, operator, truth = small(1)
    blocks = zip(operator.matrix.chunk(8), y.chunk(8))
    terms = [lambda x, a=a, b=b: (a @ x.flatten() - b).square().sum() for a, b in blocks]
    solver = ISTHT(1, batch_size=2, tol=1e-6)
    result = solver.minimize(terms, torch.ones_like(truth), probabilities=probabilities)
    assert relative_error(result.low_rank, truth) < 1e-4


@pytest.mark.parametrize(("square", "rank"), [(16, 2), (10, 2), (8, 2), (16, 4)])
def test_a_checkerboard_with_a_hole(square, rank):
    board = checkerboard(square=square)
    result = ISTHT(rank)(board, mask=central_hole(board.shape))
    assert result.converged
    assert result.iterations <= 150
    assert relative_error(result.low_rank, board) < 1e-6


@pytest.mark.parametrize("transform", ["fft", "cosine"])
@pytest.mark.parametrize("length", [7, 130])
def test_completion_from_a_third_of_the_entries(transform, length):
    factors = planted_tubal((50, 40, length), 2).low_rank
    x = TubalTensor(factors.left, factors.right, transform=transform).to_dense()
    result = ISTHT(2, transform=transform)(x, mask=random_mask(x.shape, 0.65))
    assert relative_error(result.low_rank, x) < 1e-5


def test_fits_that_the_data_cannot_confirm_are_reported():
    x = clean((20, 20, 4), 4)
    with pytest.warns(ConvergenceWarning, match="as many parameters"):
        assert not ISTHT(4, tol=1e-3)(x, mask=random_mask(x.shape, 0.7)).converged
    mask = torch.ones_like(x, dtype=torch.bool)
    mask[3, 2:] = False
    with pytest.warns(ConvergenceWarning, match="too few to fit"):
        assert not ISTHT(4)(x, mask=mask).converged
    with pytest.warns(ConvergenceWarning, match="change the rank"):
        assert not ISTHT(2)(x).converged
    y, operator, _ = small(3)
    with pytest.warns(ConvergenceWarning, match="change the rank"):
        assert not ISTHT(1)(y, operator=operator).converged


def test_too_long_a_step_is_reported():
    y, operator, _ = small(1)
    with pytest.warns(ConvergenceWarning, match="Lower step_size"):
        assert not ISTHT(1, step_size=50)(y, operator=operator).converged


X, Y, OPERATOR = torch.ones(4, 4, 2), torch.ones(9), DenseOperator(torch.ones(9, 32), (4, 4, 2))


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: ISTHT((2, 2, 2)), TypeError, "one integer"),
        (lambda: ISTHT(2, batch_size=0), ValueError, "batch_size"),
        (lambda: ISTHT(2, step_size=-1), ValueError, "step_size"),
        (lambda: ISTHT(2, accelerated="no"), TypeError, "accelerated"),
        (lambda: ISTHT(2)(X[0]), ValueError, "three modes"),
        (lambda: ISTHT(2)(Y[1:], operator=OPERATOR), ValueError, "9 rows"),
        (lambda: ISTHT(2)(Y / 0, operator=OPERATOR), ValueError, "y contains NaN"),
        (lambda: ISTHT(2)(Y, operator=OPERATOR, mask=Y), ValueError, "either mask or operator"),
        (lambda: ISTHT(2)(Y, operator=torch.ones(9, 32)), TypeError, "DenseOperator"),
        (lambda: ISTHT(2)(Y, operator=Sampling()), ValueError, "measurements of shape"),
        (lambda: DenseOperator(torch.ones(9, 31), (4, 4, 2)), ValueError, "32 columns"),
        (lambda: ISTHT(2).minimize(lambda x: x, X), TypeError, "one-element"),
        (lambda: ISTHT(2, batch_size=1).minimize(torch.sum, X), ValueError, "list of functions"),
        (lambda: ISTHT(2).minimize([torch.sum], X, probabilities=[1, 1]), ValueError, "one per"),
    ],
)
def test_mistakes_are_explained(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
