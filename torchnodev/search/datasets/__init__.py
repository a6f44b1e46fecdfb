"""The evaluation of a classifier over a data set."""
