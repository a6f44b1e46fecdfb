"""The benchmark models."""
