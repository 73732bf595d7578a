"""Running a function in several processes that share a gloo group on this machine."""

import datetime
import multiprocessing
import os
import queue
import sys
import tempfile
from pathlib import Path

import torch
from torch import distributed

TIMEOUT = 60


def _member(function, index, size, folder, answers):
    if sys.platform == "linux":
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    distributed.init_process_group(
        "gloo",
        init_method=Path(folder, "store").as_uri(),
        rank=index,
        world_size=size,
        timeout=datetime.timedelta(seconds=TIMEOUT),
    )
    try:
        answers.put((index, function(index, size)))
    except Exception as error:
        answers.put((index, repr(error)))


def in_processes(function, size):
    """Return each `function(index, size)`, its error as text, or None if its process died."""
    context = multiprocessing.get_context("spawn")
    answers, found = context.Queue(), {}
    with tempfile.TemporaryDirectory() as folder:
        members = [
            context.Process(
                target=_member, args=(function, index, size, folder, answers), daemon=True
            )
            for index in range(size)
        ]
        for member in members:
            member.start()
        while any(member.is_alive() for member in members) or not answers.empty():
            try:
                found.update([answers.get(timeout=0.1)])
            except queue.Empty:
                continue
    return [found.get(index) for index in range(size)]
