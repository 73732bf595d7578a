"""The restart loop, for any factorised model: try other starts until one confirms the best fit."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ...tensors._factorized import FactorizedTensor
from .._verdict.audit import Rivals, Verdict
from .._verdict.contest import Contest
from .loop import Run, choose

# From the best state so far and the members that take part, a new one or None. Its shapes may
# differ only if there is one member.
Start = Callable[[Any, Tensor], Any]


class Model(Protocol):
    run: Run

    def contest(self) -> Contest: ...

    def low_rank(self, state: Any) -> FactorizedTensor: ...

    def audit(self, state: Any, rivals: Rivals | None) -> Verdict: ...


class Judged(NamedTuple):
    state: Any
    verdict: Verdict
    rivals: Rivals | None = None


def restarted(model: Model, found: Judged, starts: Iterable[Start]) -> Judged:
    """Members go on while they are in doubt, unless three more starts have led to their best."""
    (best, verdict, rivals), doubted, losers = found, found.verdict.doubts, []
    for start in starts:
        if (members := model.run.able(doubted)) is None:
            break
        contest, settled, state = model.contest(), model.run.settled, start(best, members)
        if state is None:
            model.run.settled = settled
            continue
        holder, challenger = (contest.entrant(model.low_rank(own)) for own in (best, state))
        won = members & contest.judge(holder, challenger).wins
        best, winner = _either(won, (state, challenger), (best, holder))
        model.run.settled = model.run.settled.where(won, settled)
        losers.append(_either(won, holder, challenger))
        *_, apart, tied, same = map(torch.stack, zip(*(contest.judge(winner, x) for x in losers)))
        latest = Rivals(apart.amin(0), tied.sum(0).to(apart))
        rivals = latest if rivals is None else _either(members, latest, rivals)
        verdict = _either(members, model.audit(best, rivals), verdict)
        doubted = members & verdict.doubts & (same.sum(0) < 3)
    return Judged(best, verdict, rivals)


def _either(members: Tensor, chosen: Any, other: Any) -> Any:
    return choose(members, chosen, other) if len(members) > 1 else chosen if members else other
