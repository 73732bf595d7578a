"""The command's jobs, each of which joins files to a task."""
