import numpy as np
import pytest
import torch

from tests.problems import relative_error
from tests.solvers.orltm.transcription import PaperORLTM
from torch_trpca import ORLTM
from torch_trpca.datasets import planted_stream


@pytest.mark.parametrize("own_dictionary", [False, True])
def test_the_published_update_equals_its_transcription(own_dictionary):
    x, truth = planted_stream(40, (10, 12), varying=True, outlier_rate=0.1, dtype=torch.float64)
    atoms = truth.to_dense() if own_dictionary else x
    model = ORLTM.as_published(3, warmup=20, threshold=0.3)
    model(x[:20])
    modes = [
        PaperORLTM(s.basis.mT.numpy(), 0.3, moments=s.moments.numpy(), seen=20)
        for s in model._memory.subspaces
    ]
    assert len(modes) == 3
    found = model(x[20:], dictionary=atoms[20:] if own_dictionary else None)
    expected = np.mean(
        [
            [mode(frame, atom) for mode in modes]
            for frame, atom in zip(x[20:].flatten(1).numpy(), atoms[20:].flatten(1).numpy())
        ],
        1,
    )
    assert relative_error(found[1].flatten(1), expected[:, 1]) < 1e-3
    for subspace, mode in zip(model._memory.subspaces, modes):
        assert relative_error(subspace.basis.mT, mode.B) < 1e-4


def test_the_papers_foreground_rule():
    sparse = torch.zeros(2, 10, 10)
    sparse[0, 0, :3] = torch.tensor([10, -10, 1.0])  # the deviation is 1.42
    assert ORLTM.foreground(sparse).nonzero().tolist() == [[0, 0, 0], [0, 0, 1]]
