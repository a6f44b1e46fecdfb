"""Backward linear bounds."""
