"""The search for a proof or a counterexample."""
