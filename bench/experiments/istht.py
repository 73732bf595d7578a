"""ISTHT on compressive sensing and inpainting. The basic and accelerated forms are the paper's."""

import functools

from bench import peers
from bench.experiments import Trace
from tests import real_data as real
from tests.problems import central_hole, checkerboard, psnr, relative_error, sensed
from torch_trpca import ISTHT, t_truncate

_TARGET = 1e-6


def _forms(rank, step_size, max_iter):
    published = functools.partial(ISTHT.as_published, rank, step_size=step_size, max_iter=max_iter)
    yield "basic", published(accelerated=False)
    yield "accelerated", published()
    yield "default", ISTHT(rank, max_iter=max_iter)


def _traced(solver, truth, *arguments, **options):
    trace = Trace(functools.partial(relative_error, truth=truth))
    result = solver(*arguments, callback=trace, **options)
    return result, {
        "steps to 1e-6": trace.steps_to(_TARGET),
        "steps": result.iterations,
        "error": trace.errors[-1],
        "seconds": trace.seconds[-1],
        "curve": trace.by_step(),
    }


def sensing(vary, values, shape, step_size, max_iter, rank=2, share=0.6, noise=0.0):
    """`vary` names one of the last three settings. Noise is a share of the measurements' size."""
    for value in values:
        problem = {"rank": rank, "share": share, "noise": noise, vary: value}
        y, operator, truth = sensed(shape=shape, **problem)
        for name, solver in _forms(problem["rank"], step_size, max_iter):
            yield {vary: value, "form": name, **_traced(solver, truth, y, operator=operator)[1]}


def batches(batch_sizes, shape, rank, share):
    y, operator, truth = sensed(rank, shape=shape, share=share)
    for size in batch_sizes:
        solver = ISTHT.as_published(rank, batch_size=size)
        yield {"batch size": size, **_traced(solver, truth, y, operator=operator)[1]}


def _inpainting(case, image, rank, hole, max_iter):
    mask = central_hole(image.shape, hole)
    hidden, found = ~mask.expand_as(image), {}
    for name, solver in _forms(rank, 1.0, max_iter):
        result, row = _traced(solver, image, image * mask, mask=mask)
        found[f"ISTHT, {name}"] = result.low_rank.to_dense(), row
    for name, method in peers.INPAINTERS.items():
        filled = peers.inpaint(image.clamp(0, 1), mask, method)
        found[name] = filled, {"error": relative_error(filled, image)}
    for name, (filled, row) in found.items():
        pictures = {} if name in ("ISTHT, basic", "ISTHT, accelerated") else {name: filled}
        pictures = {case: image, "observed": image * mask, **pictures}
        in_hole = psnr(filled, image.clamp(0, 1), hidden)
        yield {"image": case, "method": name, **row, "PSNR in hole": in_hole, "pictures": pictures}


def checkerboard_hole(side, hole, max_iter):
    return _inpainting("checkerboard", checkerboard(side, side // 8), 2, hole, max_iter)


def facade_hole(picture, rank, hole, max_iter):
    """The paper's facade has an exact tubal rank, so ours is also tried when cut to one."""
    image = real.picture(picture)
    yield from _inpainting(f"cut to rank {rank}", t_truncate(image, rank), rank, hole, max_iter)
    yield from _inpainting("photograph", image, rank, hole, max_iter)
