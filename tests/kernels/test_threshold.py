import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_trpca.kernels import hard_threshold, soft_threshold

values = st.lists(st.floats(-10, 10), min_size=1, max_size=40)


@given(values, st.floats(0, 10))
def test_thresholds_match_their_definitions(entries, threshold):
    x = torch.tensor(entries, dtype=torch.float64)
    assert hard_threshold(x, threshold).tolist() == [v * (abs(v) > threshold) for v in entries]
    shrunk = [math.copysign(max(abs(v) - threshold, 0), v) for v in entries]
    assert soft_threshold(x, threshold).tolist() == pytest.approx(shrunk)


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [(hard_threshold, [[0, 2, -5], [0, 0, -5]]), (soft_threshold, [[0, 1, -4], [0, 0, -2]])],
)
def test_masks_and_a_threshold_per_member(kernel, expected, device):
    x = torch.tensor([[math.nan, 2, -5]] * 2, device=device)
    mask = torch.tensor([False, True, True], device=device)
    assert kernel(x, torch.tensor([[1.0], [3.0]], device=device), mask=mask).tolist() == expected


def test_hard_threshold_passes_the_gradient_of_what_it_keeps():
    x = torch.tensor([0.5, 2.0], requires_grad=True)
    hard_threshold(x, 1.0).sum().backward()
    assert x.grad.tolist() == [0, 1]
