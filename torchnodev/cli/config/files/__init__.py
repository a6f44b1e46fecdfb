"""Data sets and the corners of a box, from the files that people keep them in."""
