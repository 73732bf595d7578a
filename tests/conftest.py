import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # for deterministic mode
# With Triton an example is interpreted, or has to be compiled.
_EXAMPLES = 8 if os.environ.get("TRPCA_KERNELS") == "triton" else 30
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=_EXAMPLES, database=None
)
settings.load_profile("seeded")

# Each changes torch or Triton for its whole process, so the Makefile runs them apart.
collect_ignore = ["simulated", "triton_kernels"]

_NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=_NO_GPU)])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def real_data():
    from tests.real_data import DATA

    if not Path(DATA).is_dir():
        pytest.skip("the real data is absent; set TRPCA_DATA to its folder")


@pytest.fixture(autouse=True, scope="session")
def quicker_interpreter():
    """Spare Triton's interpreter two costs that make up most of its time."""
    if os.environ.get("TRITON_INTERPRET") == "1":
        from triton.runtime.interpreter import GridExecutor, InterpretedFunction

        usual, prepared = InterpretedFunction.__call__, set()

        def call(self, *args, **options):  # it would prepare its language anew at each call
            if self in prepared:
                return self.rewrite()(*args, **options)
            prepared.add(self)
            return usual(self, *args, **options)

        InterpretedFunction.__call__ = call
        # Python maps and unmaps memory whenever calls cross the end of a chunk of its stack.
        launch = GridExecutor.__call__
        launch.__code__ = launch.__code__.replace(co_stacksize=1 << 15)


@pytest.fixture
def figures():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")
