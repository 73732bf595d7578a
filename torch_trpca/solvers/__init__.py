"""One driver loop, the result, and the algorithms. `torch_trpca` exports the public names."""
