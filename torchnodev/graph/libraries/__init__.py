"""One adapter for each library of ODE solvers. Each holds all that we assume of its insides."""
