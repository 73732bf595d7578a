"""One driver loop, the result, and the algorithms. `torch_trpca` exports the public names."""

from .._runtime.old_modules import register_old_modules

register_old_modules()
