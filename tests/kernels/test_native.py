"""What the C++ kernels refuse."""

import pytest
import torch

from tests.kernels.backends import needs_native
from torch_trpca.kernels._fibers import Fibers
from torch_trpca.kernels._native import builds
from torch_trpca.kernels._weighing import Rows
from torch_trpca.kernels._weights import biweight

pytestmark = needs_native

ROWS = Rows(torch.ones(2, 5, 20), None, biweight, torch.ones(2, 5))
DESIGN, START = torch.ones(2, 3, 20), torch.ones(2, 3, 5)
CORE, BASES = torch.ones(2, 3, 3), [torch.ones(2, 3, 4)] * 2
INSIDE, OUTSIDE = torch.tensor([0, 3]), torch.tensor([0, 4])


@pytest.mark.parametrize(
    ("kernel", "args", "error"),
    [
        ("weigh_rows", (ROWS, DESIGN[:, :, :19], START), ValueError),
        ("weigh_rows", (ROWS, DESIGN, START[:, :2]), ValueError),
        (
            "weigh_rows",
            (ROWS._replace(widths=torch.ones(2, 4)), DESIGN, START),
            ValueError,
        ),
        ("weigh_rows", (ROWS[:5], DESIGN, START), ValueError),
        ("gather_points", (torch.ones(3, 4), 1, [OUTSIDE], False), IndexError),
        ("gather_points", (torch.ones(3, 4), 1, [-INSIDE], False), IndexError),
        ("gather_points", (torch.ones(4, 4), 0, [INSIDE, INSIDE[:1]], False), ValueError),
        ("gather_points", (torch.ones(3, 4), 2, [], False), ValueError),
        ("fiber_coefficients", (CORE, BASES, Fibers(0, (OUTSIDE,))), IndexError),
        ("fiber_coefficients", (CORE, BASES, Fibers(2, (INSIDE,))), ValueError),
        ("fiber_coefficients", (CORE[:, :2], BASES, Fibers(0, (INSIDE,))), ValueError),
        ("ring_design", ([torch.ones(1, 2, 4, 3)] * 2, Fibers(0, (INSIDE,))), ValueError),
        ("small_mode_product", (CORE, torch.ones(2, 3, 4), 0), ValueError),
        ("quantile", (torch.ones(2, 4), 0.5, torch.ones(2, 3, dtype=torch.bool)), ValueError),
        ("pooled", ([torch.ones(2, 4), torch.ones(3, 4)], 5), ValueError),
        ("window_sum", (torch.ones(4, 4), 1, -1), ValueError),
        ("formula", ((torch.ones(3),), bytes([2]) + bytes(23)), ValueError),
    ],
)
def test_what_does_not_fit_is_refused(kernel, args, error):
    for module in builds().values():
        with pytest.raises(error):
            getattr(module, kernel)(*args)


@pytest.mark.parametrize(
    "values",
    [
        torch.ones(2, 4, requires_grad=True),
        torch.ones(2, 4, dtype=torch.bfloat16),
        torch.ones(2, 4, device="meta"),
        torch.ones(2, 4, dtype=torch.complex64).conj().imag,  # a lazy negation
        torch.ones(0, 4),
    ],
)
def test_what_is_not_plain_memory_is_left_to_torch(values):
    assert all(module.quantile(values, 0.5) is NotImplemented for module in builds().values())
