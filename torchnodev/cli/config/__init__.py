"""From a YAML config to a model, a box, a property and options."""
