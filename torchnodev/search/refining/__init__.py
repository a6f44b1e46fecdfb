"""The refinement of one box into cells, from its start to its result."""
