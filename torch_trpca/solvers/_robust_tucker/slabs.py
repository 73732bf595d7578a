"""RobustTucker's rank for a tensor that several processes hold."""

import torch

from ..._runtime.communicator import GroupCommunicator
from ...tensors._sampling import draw_rows, generator, subtensor_shape
from ...tensors._source import Source
from .sample import affordable_rank
from .search import RANK_ENTRIES, rank_of_part


def estimate_rank(source: Source, seed: int) -> tuple[int, ...]:
    """The first process collects a small subtensor, and a larger one if that is too small."""
    communicator = source.communicator
    assert isinstance(communicator, GroupCommunicator)
    for entries in (RANK_ENTRIES, 8 * RANK_ENTRIES):
        sides = subtensor_shape(source.whole_shape, entries / source.observed_share)
        first, *rest = draw_rows(generator(seed, "rank"), source.whole_shape, sides, source.device)
        first = first - source.first_slice
        own = first[(first >= 0) & (first < source.shape[0])]
        block = source.subtensor([own, *rest]) if len(own) else None
        source.require_finite()
        blocks = communicator.gather(
            block and [None if part is None else part.cpu() for part in block]
        )
        found = None
        if blocks is not None:
            values, observed = (
                None if parts[0] is None else torch.cat(parts, 1).to(source.device)
                for parts in zip(*filter(None, blocks))
            )
            found = rank_of_part(Source(values, observed, 1), source.whole_shape, seed)
        rank, clear = communicator.all_gather(found)[0]
        if clear or tuple(sides) == source.whole_shape:
            break
    return affordable_rank(rank)
