"""The relaxed flow: a zonotope through a nonlinear ODE. docs/flow.md derives it.

`proposals` makes all choices, and the other modules check them. Only `march` imports both.
"""
