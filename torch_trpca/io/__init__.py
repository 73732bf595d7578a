"""Readers and writers for the command line. Nothing here is public."""
