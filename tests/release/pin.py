"""Record a release: its interface, and what users can have pickled, with the answers it gave.

Run `python -m tests.release.pin COMMIT` with that release installed. Never change older folders.
"""

import json
import pickle
import sys
from functools import partial
from pathlib import Path

import numpy as np
import safetensors.torch
import torch

import torch_trpca as trpca
from tests.fixtures import make
from tests.problems import random_stream, sensed
from tests.release import interface
from torch_trpca.datasets import demo_clip, planted_ring, planted_tubal, planted_tucker

SHAPE = (16, 15, 14)
SOLVERS = {
    "RTCUR": (partial(trpca.RTCUR, 2, sampling="chidori", resample=True), planted_tucker),
    "RobustTucker": (partial(trpca.RobustTucker, (2, 2, 2), seed=3), planted_tucker),
    "AWRTRD": (partial(trpca.AWRTRD, (1, 2, 2)), planted_ring),
    "SAWRTRD": (partial(trpca.SAWRTRD, (1, 2, 2), samples=150), planted_ring),
    "ISTHT": (partial(trpca.ISTHT, 1, accelerated=False), planted_tubal),
    "TNN": (partial(trpca.TNN, max_iter=400), planted_tubal),
}


def answers(obj, x):
    """Everything that an object tells its user. A stream is advanced by this."""
    if isinstance(obj, trpca.ORLTM):
        return list(obj(x))
    if isinstance(obj, torch.nn.Module):
        return [obj(x).low_rank.to_dense()]
    if isinstance(obj, trpca.DenseOperator):
        return [obj(x), obj.adjoint(obj(x))]
    if isinstance(obj, tuple):
        return [answer for part in obj for answer in answers(part, x)]
    return [torch.as_tensor(obj)] if isinstance(obj, int | torch.Tensor) else make.answers(obj, x)


def _solvers():
    rng = torch.Generator().manual_seed(0)
    for name, (solver, planted) in SOLVERS.items():
        rate = 0 if name == "ISTHT" else 0.05
        x = planted(SHAPE, getattr(solver(), "rank", 1), outlier_rate=rate).x
        trained = solver(learnable=True)
        for parameter in trained.parameters():
            parameter.data += 0.05 * torch.randn(parameter.shape, generator=rng)
        yield from ((name, (solver(), x)), (f"learnable_{name}", (trained, x)))


def _streams():
    x, _ = random_stream(80, (6, 6))
    models = {
        "ORLTM_new": (trpca.ORLTM(3, warmup=40), 0),
        "ORLTM_warming_up": (trpca.ORLTM(3, warmup=40), 30),
        "ORLTM": (trpca.ORLTM(3, warmup=40), 45),
        "ORLTM_as_published": (trpca.ORLTM.as_published(3, warmup=40), 45),
    }
    for name, (model, seen) in models.items():
        if seen:
            model(x[:seen])
        yield name, (model, x[seen:])


def objects():
    """Each kind's object, and the data that it answers for."""
    found = make.objects() | dict(_solvers()) | dict(_streams())
    frames, x = found["background"][1], found["tucker"][1]
    used, steps = trpca.fit_background(frames), []
    used.background(frames)  # fills its caches, which are pickled too
    trpca.RTCUR(1, tol=None, max_iter=1)(x, callback=steps.append)
    y, operator, truth = sensed(1, shape=(5, 4, 3), share=0.9)
    return found | {
        "background_used": (used, frames),
        "fixed_steps": (SOLVERS["RTCUR"][0](tol=None, max_iter=30), found["RTCUR"][1]),
        "operator": (operator, truth),
        "result_sensed": (trpca.ISTHT(1)(y, operator=operator), truth),
        "progress": (steps[0], x),
        "planted": (planted_tucker((4, 5, 6), 1), x),
        "clip": (demo_clip(2, 6, 8), x),
        "t_svd": (trpca.t_svd(x, 1), x),
    }


def write(folder):
    folder.mkdir()
    stored, expected = objects(), {}
    instances = [obj for obj, _ in stored.values()]
    described = {
        "signatures": interface.signatures(instances),
        "attributes": {name: interface.attributes(obj) for name, (obj, _) in stored.items()},
        "flags": interface.flags(),
    }
    lines = [
        f'"{part}": {{\n'
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(item)}" for name, item in items.items())
        for part, items in described.items()
    ]
    (folder / "interface.json").write_text("{" + "\n},\n".join(lines) + "\n}}\n")
    (folder / "names.pkl").write_bytes(pickle.dumps(interface.public_names()))
    torch.save(
        [stored[name][0] for name in (*SOLVERS, "operator", "tucker", "ring", "tubal")],
        folder / "checkpoint.pt",
    )
    for name, (obj, x) in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(obj))
        if name.startswith("learnable"):
            safetensors.torch.save_file(obj.state_dict(), folder / f"{name}.safetensors")
        expected |= {f"{name}.x": x} | {f"{name}.{k}": a for k, a in enumerate(answers(obj, x))}
    arrays = {name: tensor.detach().numpy() for name, tensor in expected.items()}
    np.savez_compressed(folder / "expected.npz", **arrays)


if __name__ == "__main__":
    write(Path(__file__).parents[1] / "fixtures" / f"release_{sys.argv[1]}")
