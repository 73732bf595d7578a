"""SAWRTRD's sample size J, and what its scaled gradient and global Gram matrix buy."""

import torch
from torch.nn.functional import interpolate

from bench.experiments import timed
from tests import real_data as real
from tests.problems import psnr, random_mask, salt_and_pepper
from torch_trpca import SAWRTRD
from torch_trpca.kernels._ring import around, core_gram, subchain_gram
from torch_trpca.solvers._awrtrd.fit import RingFit
from torch_trpca.solvers._awrtrd.sketch import sketch_shapes
from torch_trpca.solvers._awrtrd.update import sampled_cores
from torch_trpca.solvers._engine.loop import Run
from torch_trpca.tensors._source import Source


class LocalGram(RingFit):
    def _gram(self, cores, mode, sketch, known):
        chain = sampled_cores(cores, sketch, around(range(len(cores)), mode))
        return subchain_gram([core_gram(core) for core in chain])


class PlainGradient(RingFit):
    def _gram(self, cores, mode, sketch, known):
        _, left, _, right = cores[mode].shape
        return torch.eye(left * right)[None]


FORMS = {"global Gram": RingFit, "local Gram": LocalGram, "plain gradient": PlainGradient}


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
        result, seconds = timed(SAWRTRD(rank, samples=count), x, mask=mask)
        decibels = psnr(result.low_rank.to_dense(), clean)
        yield {"J": count, "steps": result.iterations, "PSNR": decibels, "seconds": seconds}


def ablation(rank, fibers, steps, **video):
    """Every form takes the same steps from the same start, on the same subtensors."""
    x, mask, clean = damaged_video(**video)
    source, rank = Source(x, mask), tuple(rank)
    for count in fibers:
        sketches = sketch_shapes(source, rank, count)
        for name, form in FORMS.items():
            fit = form(source, rank, sketches, "descent", 0, Run(source, None, steps))
            ring, seconds = timed(fit.without_audit)
            decibels = psnr(ring.to_dense(), clean)
            yield {"J": count, "form": name, "PSNR": decibels, "seconds": seconds}
