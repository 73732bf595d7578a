"""What a person came to do. `torch_trpca` exports the public names."""

from .._runtime.old_modules import register_old_modules

register_old_modules()
