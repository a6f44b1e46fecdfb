"""Weights from files, without running any code that they hold."""
