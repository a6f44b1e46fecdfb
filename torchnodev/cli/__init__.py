"""The command line, and the configs that it reads."""
