"""Checks that a recorded graph is the function that its model computes."""
