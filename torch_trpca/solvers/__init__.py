"""The engine, the result, and one folder per algorithm. `torch_trpca` exports the public names."""

from .._runtime.old_modules import register_old_modules

register_old_modules()
