"""Runs at single points: the search for counterexamples, and their confirmation."""
