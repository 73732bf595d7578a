"""Tables: which cells are the numbers, and writing the parts back between the labels."""
