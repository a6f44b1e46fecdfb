"""From a graph and a box to bounds, one file a method."""
