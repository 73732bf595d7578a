"""Showing signs of life during work that reports nothing itself."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def every_second(tick: Callable[[], object]) -> Iterator[None]:
    """Call `tick` from another thread, until the block ends."""
    ended = threading.Event()

    def run() -> None:
        while not ended.wait(1):
            tick()

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
