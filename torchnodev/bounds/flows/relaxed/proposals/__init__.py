"""The choices of the relaxed flow. A poor one costs width or time, never soundness."""
