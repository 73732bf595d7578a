"""The papers' experiments. Each is a function that yields a table's rows, and a file in `configs/`.

A row is a dict. Its numbers and strings go into the table, and its curves and pictures are drawn.
"""

import time
from typing import NamedTuple


class Curve(NamedTuple):
    x: list
    y: list


def timed(function, *arguments, **options):
    """Return the function's result, and the seconds that it took."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


class Trace:
    """A callback that notes the error after each step, and the time apart from its own."""

    def __init__(self, error):
        self._error, self._start = error, time.perf_counter()
        self.errors, self.seconds = [], []

    def __call__(self, step):
        self.seconds.append(time.perf_counter() - self._start)
        error, pause = timed(self._error, step.low_rank)
        self.errors.append(error)
        self._start += pause

    def by_step(self):
        return Curve(list(range(1, len(self.errors) + 1)), self.errors)

    def steps_to(self, target):
        return next((k for k, error in enumerate(self.errors, 1) if error <= target), None)
