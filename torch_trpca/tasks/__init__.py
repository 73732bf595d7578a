"""What a person came to do. `torch_trpca` exports the public names."""
