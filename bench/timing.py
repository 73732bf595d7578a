"""Wall-clock times of functions that are compared with each other."""

import statistics
import time

import torch


def seconds(function):
    start = time.perf_counter()
    function()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def medians(*functions, rounds=5):
    """The functions take turns, so that a busy spell slows them all."""
    times = [[seconds(function) for function in functions] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times)]
