"""The Triton back end on the simulated device, at the speed of the CPU's kernels.

Each kernel plans and counts its launches as on a GPU, or declines. Its values come from the CPU.
"""

from contextlib import contextmanager

import pytest

from tests.simulated import device
from tests.triton_kernels.stand_in import launching_with
from torch_trpca.kernels import _backends, _triton


@contextmanager
def triton_on_device():
    def count(entry_point, grid, parameters):
        device.count_launch(entry_point.__name__)

    choice = _backends._choice()._replace(triton=device.DEVICE.type)
    with pytest.MonkeyPatch.context() as patch, launching_with(count, device.on_host):
        patch.setattr(_backends, "_choice", lambda: choice)
        patch.setattr(_triton, "_PLAIN", (device.Simulated,))
        yield
