"""Bounds as modules, losses that train toward a proof, and Lightning callbacks."""
