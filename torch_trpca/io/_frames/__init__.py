"""Sequences of frames, read without holding them whole."""
