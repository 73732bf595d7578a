"""What `converged` rests on, and the warnings that explain it."""
