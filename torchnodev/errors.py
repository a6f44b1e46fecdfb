"""Every refusal. A message names the cause and the fix."""


class TorchNODEVError(Exception):
    """The base of all errors that TorchNODEV raises on purpose."""


class UnsupportedModelError(TorchNODEVError):
    """The model does something that cannot be followed or bounded."""


class SpecificationError(TorchNODEVError, ValueError):
    """A box, property, option or file is malformed or does not fit the model."""
