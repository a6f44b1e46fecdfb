"""The ways through an ODE."""
