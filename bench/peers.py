"""Other people's methods. `configs/bench/peers.toml` holds their tuned settings."""

import contextlib
import io
import itertools

import cv2
import numpy as np
import torch
from rpca import RobustPCA
from skimage.restoration import inpaint_biharmonic
from tensorly.decomposition import robust_pca, tensor_ring_als, tensor_ring_als_sampled
from threadpoolctl import ThreadpoolController

from torch_trpca import RingTensor

_THREADS = ThreadpoolController()


def tensorly(x, mask=None, *, normalise=False, **settings):
    unit = np.abs(x).max() if normalise else 1
    weights = None if mask is None else mask.astype(x.dtype)
    # On small inputs, a second BLAS thread can double its time.
    with _THREADS.limit(limits=1 if x.size <= 1e6 else None, user_api="blas"):
        return robust_pca(x / unit, mask=weights, verbose=0, **settings)[0] * unit


def rpca(x, rank, **settings):
    """On the first unfolding, transposed, with one more component because it centres the data."""
    with contextlib.redirect_stdout(io.StringIO()):
        fit = RobustPCA(rank + 1, verbose=False, **settings).fit(x.reshape(len(x), -1).T)
    return (fit.low_rank_ + fit.mean_).T.reshape(x.shape)


def switching_median(x, mask=None):
    """The median of the neighbours that are known. Without a mask, only the extremes get it."""
    doubted = (x == x.min()) | (x == x.max()) if mask is None else ~mask
    known = np.pad(np.where(doubted, np.nan, x), 1, constant_values=np.nan)
    around = np.lib.stride_tricks.sliding_window_view(known, (3,) * x.ndim)
    if mask is None:
        x = x.copy()
        x[doubted] = np.nanmedian(around[doubted].reshape(doubted.sum(), -1), 1)
        return x
    return np.nan_to_num(np.nanmedian(around.reshape(*x.shape, -1), -1), nan=np.median(x[mask]))


def _filtered_masks(subtractor, frames):
    """With shadows as background and a 5×5 median filter."""
    return np.stack([cv2.medianBlur(subtractor.apply(frame), 5) for frame in frames]) == 255


def gsoc(frames):
    return _filtered_masks(cv2.bgsegm.createBackgroundSubtractorGSOC(), frames)


def mog2(frames):
    return _filtered_masks(cv2.createBackgroundSubtractorMOG2(), frames)


def bare_mog2(frames):
    """Without the filter, at its fastest."""
    subtractor, masks = cv2.createBackgroundSubtractorMOG2(), np.empty(frames.shape[:3], np.uint8)
    for frame, mask in zip(frames, masks):
        subtractor.apply(frame, mask)
    return masks


def changed_pixels(frames, backgrounds):
    """Where a channel differs by over 30 levels, after a 5×5 median filter."""
    changed = (cv2.absdiff(*pair).max(2) > 30 for pair in zip(frames, backgrounds))
    return np.stack([cv2.medianBlur(flags.view(np.uint8), 5) for flags in changed]) > 0


def temporal_median(frames):
    scene = np.median(frames[:: max(1, len(frames) // 100)], axis=0).astype(np.uint8)
    return changed_pixels(frames, itertools.repeat(scene))


def ring_als(x, rank, seed=0, **settings):
    """With `n_samples`, the sampled form."""
    method = tensor_ring_als_sampled if "n_samples" in settings else tensor_ring_als
    cores = method(x.numpy(), [*rank, rank[0]], random_state=seed, **settings)
    return RingTensor([torch.from_numpy(np.float32(core)) for core in cores])


def median_filter(image):
    return cv2.medianBlur(image.numpy(), 3)


def biharmonic(image, hit):
    """Inpaint the entries that are marked, in all channels at once if the marks are the same."""
    image, hit = image.numpy(), hit.numpy()
    if hit.shape[2] == 1:
        return inpaint_biharmonic(image, hit[..., 0], channel_axis=2)
    planes = (np.moveaxis(array, 2, 0).copy() for array in (image, hit))
    return np.stack(list(map(inpaint_biharmonic, *planes)), 2)


def inpaint(image, mask, method):
    if method is None:
        return biharmonic(image * mask, ~mask)
    pixels = (image * mask * 255).round().byte().numpy()
    return cv2.inpaint(pixels, (~mask[..., 0]).byte().numpy(), 3, method) / 255


INPAINTERS = {
    "OpenCV Telea": cv2.INPAINT_TELEA,
    "OpenCV Navier-Stokes": cv2.INPAINT_NS,
    "biharmonic": None,
}
