"""One run of the model, with every operation on the input recorded as nodes."""
