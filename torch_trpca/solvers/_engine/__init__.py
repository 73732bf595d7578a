"""What runs every solver: the base class, the loop, gradients and the compiler's operator."""
