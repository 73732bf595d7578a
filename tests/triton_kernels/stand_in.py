"""Taking the Triton back end through whole solves without executing its kernels."""

from contextlib import contextmanager

import pytest

from torch_trpca._runtime.trees import leaves
from torch_trpca.kernels import _backends
from torch_trpca.kernels._registry import KERNELS
from torch_trpca.kernels._triton import checked, launch


@contextmanager
def launching_with(start, on_host=lambda tree: tree):
    """Have `start` see each launch. The results are filled in by the CPU's own kernels."""
    planned = checked.run

    def run(name, calls):
        found = planned(name, calls)
        if found is not NotImplemented:
            for ours, theirs in zip(
                leaves(found), leaves(on_cpu(name, on_host(calls))), strict=True
            ):
                on_host(ours).copy_(theirs)
        return found

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "start", start)
        patch.setattr(checked, "run", run)
        patch.setattr(checked, "check", lambda *_: True)
        yield


def on_cpu(name, calls):
    native = getattr(next(iter(_backends.builds().values()), None), name, None)
    found = [native(*args) if native else NotImplemented for args in calls]
    with _backends.references_only():
        return [
            KERNELS[name].reference(*args) if own is NotImplemented else own
            for own, args in zip(found, calls)
        ]
