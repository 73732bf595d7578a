import numpy as np
import pytest
import scipy.ndimage
import torch

from torch_trpca.kernels._image import box_sum, dilate, erode


@pytest.mark.parametrize("radius", [0, 1, 4])
@pytest.mark.parametrize(
    ("kernel", "reduce"), [(box_sum, np.sum), (dilate, np.max), (erode, np.min)]
)
def test_filters_match_scipy(kernel, reduce, radius):
    images = np.random.default_rng(0).integers(0, 9, (2, 3, 11))
    side = 2 * radius + 1
    expected = scipy.ndimage.generic_filter(images, reduce, (1, side, side), mode="nearest")
    assert kernel(torch.from_numpy(images), radius).tolist() == expected.tolist()
