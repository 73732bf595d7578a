"""Small calls that between them reach every formula."""

import torch

import torch_trpca as trpca
from tests.problems import random_mask, salt_and_pepper
from tests.verdicts import told


def use_the_library(dtype=torch.float64):
    tucker = trpca.datasets.planted_tucker((20, 18, 16), 2, noise=0.05, dtype=dtype).x
    tucker[:2] *= 30
    ring = trpca.datasets.planted_ring((20, 18, 16), 2, noise=0.05, dtype=dtype).x
    mask = random_mask(ring.shape, 0.2)
    told(trpca.decompose, tucker, mask=mask).split(tucker)
    told(trpca.ShrinkageTucker(), tucker, mask=mask)
    fixed = {"tol": None, "max_iter": 3, "gradient": "detached"}
    for layer in (trpca.ShrinkageTucker(**fixed), trpca.RobustTucker(2, **fixed)):
        layer(tucker.clone().requires_grad_(), mask=mask).low_rank.to_dense().sum().backward()
    trpca.decompose(trpca.datasets.planted_tucker((20, 18, 16), 2, dtype=dtype).x, 2)
    trpca.RTCUR(2)(tucker[2:]).project(tucker[2:6])
    told(trpca.SAWRTRD(2, samples=150, max_iter=20), ring, mask=mask)
    told(trpca.TNN(max_iter=2), ring, mask=mask, converged=False)
    trpca.ORLTM(2, warmup=20)(trpca.datasets.planted_stream(60, (6, 6)).x.to(dtype))
    trpca.restore(salt_and_pepper(trpca.datasets.demo_clip().frames[0, :32, :32] / 255))


def use_the_samplers():
    x = trpca.datasets.planted_ring((12, 11, 10), 1, noise=0.05, dtype=torch.float64).x
    for solver in (trpca.RobustTucker(1), trpca.SAWRTRD(1)):
        told(solver, x, mask=random_mask(x.shape, 0.2))
