"""SAWRTRD's sample size J, and what its scaled gradient and global Gram matrix buy."""

import torch
from torch.nn.functional import interpolate

from bench.experiments import timed
from tests import real_data as real
from tests.problems import psnr, random_mask, salt_and_pepper
from torch_trpca import SAWRTRD
from torch_trpca.solvers._awrtrd import paper
from torch_trpca.solvers._awrtrd.sketch import sketch_shapes
from torch_trpca.solvers._engine.loop import Run
from torch_trpca.tensors._source import Source

GRAMS = {
    "global Gram": paper.global_gram,
    "local Gram": lambda chain, sampled: paper.global_gram(sampled, ()),
    "plain gradient": lambda chain, _: torch.eye(chain[0].shape[1] * chain[-1].shape[3])[None],
}


def damaged_video(clip, first, shape, observed):
    """x, mask and truth, as width × height × channels × frames, with 20% salt and pepper."""
    width, height, _, length = shape
    frames = real.clip(clip, first, length).permute(0, 3, 1, 2)
    frames = interpolate(frames, (height, width), mode="bilinear", antialias=True)
    clean = frames.permute(3, 2, 1, 0).contiguous()
    return salt_and_pepper(clean), random_mask((width, height, 1, length), 1 - observed), clean


def samples(rank, fibers, **video):
    x, mask, clean = damaged_video(**video)
    for count in fibers:
        for name, make in {"as published": SAWRTRD.as_published, "default": SAWRTRD}.items():
            result, seconds = timed(make(rank, samples=count), x, mask=mask)
            row = {"J": count, "form": name, "steps": result.iterations}
            yield {**row, "PSNR": psnr(result.low_rank.to_dense(), clean), "seconds": seconds}


def ablation(rank, fibers, steps, **video):
    """Every form takes the paper's steps from the same start, on the same subtensors."""
    x, mask, clean = damaged_video(**video)
    source, rank = Source(x, mask), tuple(rank)
    for count in fibers:
        sketches = sketch_shapes(source, rank, count, power=1.0)
        for name, gram in GRAMS.items():
            run = Run(source, None, steps)
            ring, seconds = timed(paper.solve, source, run, rank, sketches, 0, gram)
            decibels = psnr(ring.to_dense(), clean)
            yield {"J": count, "form": name, "PSNR": decibels, "seconds": seconds}
