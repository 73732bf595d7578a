import math

import numpy as np
import pytest
import scipy.fft
import torch
from torch.testing import assert_close

from torch_trpca import TubalTensor, t_product, t_svd, t_transpose, t_truncate
from torch_trpca.kernels import unfold
from torch_trpca.kernels._spectral import shrink_spectrum, truncate_spectrum
from torch_trpca.kernels._tubes import DenseSlices, to_slices
from torch_trpca.tensors._sampling import draw_fibers

LENGTHS = pytest.mark.parametrize("length", [1, 2, 5, 6, 129, 130])  # over 128 takes the FFT
TRANSFORMS = pytest.mark.parametrize("transform", ["fft", "cosine"])


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def circulant(x):
    """The block-circulant matrix of `(m, n, tube)`."""
    return torch.cat([x.roll(k, 2).permute(2, 0, 1).flatten(0, 1) for k in range(x.shape[2])], 1)


@LENGTHS
def test_product_and_transpose_are_those_of_block_circulant_matrices(length, device):
    a, b = normal(2, 3, 4, length), normal(4, 2, length, seed=1)
    product = t_product(a.to(device), b.to(device)).cpu()
    for member in range(2):
        assert_close(circulant(product[member]), circulant(a[member]) @ circulant(b))
        assert_close(circulant(t_transpose(a)[member]), circulant(a[member]).T)


@LENGTHS
def test_the_cosine_product_multiplies_dct_slices(length):
    a, b = normal(3, 4, length), normal(4, 2, length, seed=1)
    slices = (scipy.fft.dct(t.numpy(), norm="ortho") for t in (a, b))
    expected = scipy.fft.idct(np.einsum("ijk,jlk->ilk", *slices), norm="ortho")
    assert_close(t_product(a, b, transform="cosine"), torch.from_numpy(expected))


@LENGTHS
@TRANSFORMS
@pytest.mark.parametrize("sides", [(5, 3), (3, 5)])
def test_t_svd_is_orthogonal_diagonal_and_exact(length, transform, sides, device):
    x = normal(2, *sides, length).to(device)
    u, s, v = t_svd(x, transform=transform)

    def times(a, b, transposed=False):
        b = t_transpose(b, transform=transform) if transposed else b
        return t_product(a, b, transform=transform)

    assert_close(times(times(u, s), v, transposed=True), x)
    for factor in (u, v):
        gram = to_slices(times(t_transpose(factor, transform=transform), factor), transform)
        assert_close(gram, torch.eye(3).to(gram).expand_as(gram))
    assert not s[:, ~torch.eye(3, dtype=torch.bool)].any()
    u, s, v = t_svd(x, 2, transform=transform)
    assert_close(times(times(u, s), v, transposed=True), t_truncate(x, 2, transform=transform))


@pytest.mark.parametrize("length", [1, 4, 5])
def test_truncation_keeps_the_largest_values_of_every_fourier_slice(length):
    x = normal(6, 5, length)
    u, s, vh = torch.linalg.svd(torch.fft.fft(x).permute(2, 0, 1), full_matrices=False)
    expected = torch.fft.ifft(((u[..., :2] * s[:, None, :2]) @ vh[:, :2]).permute(1, 2, 0)).real
    assert_close(t_truncate(x, 2), expected)
    assert torch.linalg.matrix_rank(circulant(t_truncate(x, 2)), rtol=1e-10) == 2 * length
    assert_close(t_truncate(x, 9), x)


def with_values(values, sides=(5, 4), dtype=torch.float64):
    u, v = (torch.linalg.qr(normal(d, len(values), seed=d, dtype=dtype)).Q for d in sides)
    return (u * torch.tensor(values).to(dtype)) @ v.mH


SPECTRA = pytest.mark.parametrize(
    "values", [(3, 3, 1, 1), (3, 2, 0, 0), (2, 2, 0, 0), (4, 3, 2, 1)]
)


@SPECTRA
@pytest.mark.parametrize("sides", [(5, 4), (4, 5)])
@pytest.mark.parametrize("length", [3, 4])
def test_truncation_has_a_gradient_at_repeated_and_zero_values(values, sides, length):
    x = torch.zeros(*sides, length, dtype=torch.float64)
    x[..., 1] = with_values(values, sides)  # so every Fourier slice has these values
    assert torch.autograd.gradcheck(lambda x: t_truncate(x, 2), x.requires_grad_(), fast_mode=True)


@SPECTRA
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_both_spectral_maps_pass_gradcheck(values, dtype):
    a = with_values(values, dtype=dtype)[None].requires_grad_()
    threshold = torch.tensor([[1.5]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda a: truncate_spectrum(a, 2), a)
    assert torch.autograd.gradcheck(lambda a, t: shrink_spectrum(a, t)[0], (a, threshold))


def test_a_tie_across_the_cut_has_a_finite_gradient():
    for x in (with_values((2, 2, 2, 2))[..., None], torch.zeros(4, 4, 3)):
        (t_truncate(x.requires_grad_(), 2) * normal(*x.shape)).sum().backward()
        assert x.grad.abs().max() < 100


@pytest.mark.parametrize("static", [True, False])
def test_the_gradient_of_a_squared_loss_on_large_float32_data(static, device):
    frames = 1e3 * normal(20, 24, 1 if static else 8, dtype=torch.float32).abs().expand(-1, -1, 8)
    x = frames.to(device).clone().requires_grad_()
    truncated = t_truncate(x, 3)
    (truncated - x).square().sum().backward()  # a squared distance to a set has this gradient
    assert_close(x.grad, 2 * (x - truncated).detach(), rtol=0, atol=0.05)


def test_the_rest_of_the_algebra_is_differentiable():
    a, b = normal(3, 2, 4).requires_grad_(), normal(2, 3, 4, seed=1).requires_grad_()
    assert torch.autograd.gradcheck(lambda a, b: t_transpose(t_product(a, b)), (a, b))
    assert torch.autograd.gradcheck(lambda a: t_svd(a).S, a)


@LENGTHS
@TRANSFORMS
def test_thin_products_with_dense_slices(length, transform):
    x = normal(2, 5, 4, length)
    slices, expected = DenseSlices(x, transform), to_slices(x, transform)
    columns, rows = (to_slices(normal(2, *sides, length), transform) for sides in ((4, 3), (3, 5)))
    assert_close(slices.right_multiply(columns), expected @ columns)
    assert_close(slices.left_multiply(rows), rows @ expected)


def tubal(batch=(), transform="fft", length=6):
    left, right = normal(*batch, 4, 2, length), normal(*batch, 2, 5, length, seed=1)
    return TubalTensor(left, right, transform=transform)


@LENGTHS
@TRANSFORMS
def test_a_tubal_tensor_is_the_product_of_its_factors(length, transform):
    tensor = tubal((2,), transform, length)
    dense = t_product(tensor.left, tensor.right, transform=transform)
    assert (tensor.shape, tensor.rank) == ((2, 4, 5, length), 2)
    assert_close(tensor.to(torch.float32).to_dense(), dense.float(), rtol=0, atol=1e-4)
    assert_close(tensor._mean_square(torch.ones(2)), dense.square().mean((1, 2, 3)))
    for mode in range(3):
        shape = tensor.shape[1:]
        fibers = draw_fibers(np.random.default_rng(), shape, mode, math.prod(shape), dense.device)
        assert_close(tensor._fibers(fibers), unfold(dense, mode, batch_dims=1))


@pytest.mark.parametrize("batch", [(), (3, 2)])
@pytest.mark.parametrize(
    "index", [1, (..., 2), (slice(1, None), None, -1), (..., [0, 3], [1, 4], [2, 0]), (0, 1, 2)]
)
def test_indexing_matches_the_dense_tensor(batch, index):
    assert_close(tubal(batch)[index], tubal(batch).to_dense()[index])


def test_other_input_types_are_computed_in_float32():
    pixels = np.arange(60, dtype=np.uint8).reshape(4, 5, 3)[::-1]
    assert_close(t_truncate(pixels, 2), torch.from_numpy(pixels.astype("f4")), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: t_product(normal(2, 3, 4), normal(2, 3, 4)), "cannot multiply"),
        (lambda: t_svd(normal(2, 3)), r"x\[..., None\]"),
        (lambda: t_truncate(normal(2, 3, 4), 0), "at least 1"),
        (lambda: t_truncate(normal(2, 3, 4) / 0, 1), "NaN or infinity"),
        (lambda: t_transpose(normal(2, 3, 4), transform="dct"), "'cosine'"),
        (lambda: TubalTensor(normal(2, 3, 4), normal(2, 3, 4)), "do not fit"),
    ],
)
def test_mistakes_are_explained(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
