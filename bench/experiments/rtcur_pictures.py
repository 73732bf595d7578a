"""RTCUR on video and faces, as tensors of frames × pixels × channels and as matrices."""

import numpy as np
import torch
from torch.nn.functional import interpolate

from bench import peers
from bench.experiments import timed
from bench.settings import VARIANTS
from tests import real_data as real
from tests.problems import psnr
from torch_trpca import RTCUR, RobustTucker, fit_background

_SCORED_FRAMES = 50


def _resized(frames, size):
    """`(T, H, W, C)`, by the nearest pixel, so that labels stay labels."""
    parts = (part.permute(0, 3, 1, 2) for part in frames.split(50))
    return torch.cat([interpolate(part, size).permute(0, 2, 3, 1) for part in parts]).contiguous()


def _as_matrix(frames):
    """One row for each channel of each frame."""
    return frames.flatten(1, 2).mT.flatten(0, 1)


def _as_frames(rows, shape):
    return rows.reshape(-1, shape[3], *shape[1:3]).permute(0, 2, 3, 1)


def video(clip, sizes, rank, paper):
    """F is over evenly spaced frames, of masks made as the temporal median's are."""
    all_frames, all_labels = real.labelled_video(clip)
    for height, width, channels, length in sizes:
        frames = _resized(all_frames[-length:, ..., :channels], (height, width))
        scored = torch.linspace(0, length - 1, _SCORED_FRAMES).long()
        labels = _resized(all_labels[-length:][scored, ..., None], (height, width))[..., 0]
        shown = frames[scored]
        rows = (scored[:, None] * channels + torch.arange(channels)).flatten()
        solvers = {
            name: RTCUR.as_published(rank, **form, **paper) for name, form in VARIANTS.items()
        }
        solvers["IRCUR"] = RTCUR.as_published(rank, sampling="chidori", **paper)
        for name in (*solvers, "fit_background"):
            if name == "fit_background":
                model, seconds = timed(fit_background, frames)
                background, mask = model.background(shown), model.mask(shown)
            elif name == "IRCUR":
                result, seconds = timed(solvers[name], _as_matrix(frames))
                background = _as_frames(result.low_rank[rows], frames.shape)
            else:
                result, seconds = timed(solvers[name], frames.flatten(1, 2))
                background = result.low_rank[scored].view(shown.shape)
            if name in solvers:
                mask = peers.changed_pixels(shown.numpy(), background.clamp(0, 255).byte().numpy())
            yield {
                "size": f"{height}×{width}×{channels}×{length}",
                "solver": name,
                "seconds": seconds,
                "F": real.f_measure(mask, labels),
                "pictures": {"frame": shown[-1] / 255, name: background[-1] / 255},
            }


def _marked(clean, moving):
    """The frames, and a copy per channel with a block there at full brightness; and the truth."""
    count, height, width, channels = clean.shape
    truth, rng = clean.repeat(1 + channels, 1, 1, 1), np.random.default_rng(0)
    x = truth.clone()
    for frame in range(count, len(x)):
        corner = rng.integers(0, (height * 3 // 4, width * 3 // 4))
        top, left = corner if moving else (height // 3, width // 3)
        x[frame, top : top + height // 4, left : left + width // 4, frame // count - 1] = 1
    return x, truth


def _low_rank_parts(x, rank, paper):
    solvers = {name: RTCUR.as_published(rank, **form, **paper) for name, form in VARIANTS.items()}
    for name, solver in {**solvers, "RobustTucker": RobustTucker(rank)}.items():
        result, seconds = timed(solver, x.flatten(1, 2))
        yield name, result.low_rank.to_dense().view(x.shape), seconds
    matrix = _as_matrix(x)
    result, seconds = timed(RTCUR.as_published(rank, sampling="chidori", **paper), matrix)
    yield "IRCUR", _as_frames(result.low_rank.to_dense(), x.shape), seconds
    # The peer adds a component of its own to those asked for, and then the mean.
    rows, seconds = timed(peers.rpca, matrix.numpy(), rank - 2, tol=1e-3)
    yield "AAP", _as_frames(torch.from_numpy(rows), x.shape), seconds


def _block_removal(clean, rank, paper):
    """`left` is L's mean error under the blocks, as a share of the blocks' own."""
    for blocks in ("fixed", "moving"):
        x, truth = _marked(clean, blocks == "moving")
        for name, low_rank, seconds in _low_rank_parts(x, rank, paper):
            errors = (low_rank - truth)[x != truth]
            yield {
                "blocks": blocks,
                "solver": name,
                "left": float(errors.abs().sum() / (x - truth).abs().sum()),
                "PSNR": psnr(low_rank, truth),
                "seconds": seconds,
                "pictures": {f"{blocks} blocks": x[len(clean)], name: low_rank[len(clean)]},
            }


def clip_faces(clip, first, stride, size, rank, paper):
    frames = real.labelled_video(clip, slice(first, first + 10 * stride, stride))[0]
    return _block_removal(_resized(frames, size) / 255, rank, paper)


def yale_faces(lights, tint, rank, paper):
    """The pictures are grey, so they are tinted to have channels to mark."""
    faces = real.yale_faces()[:lights, ..., None] * torch.tensor(tint)
    return _block_removal(faces, rank, paper)
