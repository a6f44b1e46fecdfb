"""Relational bounds through layers, and one box at each end of every ODE block."""
