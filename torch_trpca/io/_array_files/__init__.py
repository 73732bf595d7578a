"""One module for each format of array. Each lists a file's arrays, and opens one on request."""
