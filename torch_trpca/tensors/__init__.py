"""Factorised tensors and their algebra. The public names are exported by `torch_trpca`."""
