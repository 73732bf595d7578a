"""The simulation itself, on which the other tests rest."""

import pytest
import torch

from tests.simulated.device import DEVICE, counting


@pytest.mark.parametrize(
    ("operation", "launches", "waits"),
    [
        (lambda x: x.mT[1:].unsqueeze(0).expand(2, -1, -1), 0, 0),
        (lambda x: (x @ x + torch.tensor(1.0)).sum(), 3, 0),
        (lambda x: x.mT.reshape(-1), 1, 0),
        (lambda x: x[0, 0].item(), 1, 1),
        (lambda x: x.tolist(), 1, 1),
        (lambda x: x[x > 0], 2, 1),
        (lambda x: torch.ones(3).to(DEVICE), 1, 1),
        (lambda x: torch.ones(3).to(DEVICE, non_blocking=True), 1, 0),
        (lambda x: torch.linalg.eigh(x), 1, 1),
    ],
)
def test_launches_and_waits_are_counted(operation, launches, waits):
    x = torch.eye(3).to(DEVICE)
    with counting() as counts:
        operation(x)
    assert (counts.launches.total(), counts.waits.total()) == (launches, waits)


@pytest.mark.parametrize(
    "operation",
    [lambda x: x + torch.ones(3), lambda x: torch.ones(3)[x.long()], lambda x: x.numpy()],
)
def test_the_host_cannot_use_its_tensors(operation):
    with pytest.raises((RuntimeError, TypeError)):
        operation(torch.ones(3, device=DEVICE))
