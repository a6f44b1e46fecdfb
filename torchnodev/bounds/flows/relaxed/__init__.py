"""The relaxed flow: a zonotope through a nonlinear ODE. docs/flow.md derives it.

`proposal` and `control` only make choices. A poor one costs width or time, never soundness.
"""
