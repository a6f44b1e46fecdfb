"""TorchNODEV: a verifier for neural ODEs that lives inside PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchnodev.arithmetic.interval import Interval as Interval
    from torchnodev.arithmetic.norm_ball import NormBall as NormBall
    from torchnodev.errors import SpecificationError as SpecificationError
    from torchnodev.errors import TorchNODEVError as TorchNODEVError
    from torchnodev.errors import UnsupportedModelError as UnsupportedModelError
    from torchnodev.nn.closed_loop import ClosedLoop as ClosedLoop
    from torchnodev.nn.disturbance import Disturbance as Disturbance
    from torchnodev.nn.linear_ode_block import LinearODEBlock as LinearODEBlock
    from torchnodev.nn.ode_block import ODEBlock as ODEBlock
    from torchnodev.nn.onnx.loading import load_onnx as load_onnx
    from torchnodev.nn.weights.loading import load_weights as load_weights
    from torchnodev.properties.linear import Avoid as Avoid
    from torchnodev.properties.linear import HalfSpaces as HalfSpaces
    from torchnodev.properties.linear import Inside as Inside
    from torchnodev.properties.linear import Label as Label
    from torchnodev.properties.satisfies import Satisfies as Satisfies
    from torchnodev.properties.temporal import Always as Always
    from torchnodev.properties.temporal import Eventually as Eventually
    from torchnodev.results.files import load as load
    from torchnodev.results.report import Report as Report
    from torchnodev.results.result import Result as Result
    from torchnodev.results.result import Verdict as Verdict
    from torchnodev.search.evaluate import evaluate as evaluate
    from torchnodev.search.reach import reach as reach
    from torchnodev.search.tube import tube as tube
    from torchnodev.search.verify import verify as verify
    from torchnodev.training.bounded import Bounded as Bounded
    from torchnodev.training.certified_loss import CertifiedLoss as CertifiedLoss
    from torchnodev.training.robustness_callback import RobustnessCallback as RobustnessCallback
    from torchnodev.training.safety_callback import SafetyCallback as SafetyCallback
    from torchnodev.training.safety_loss import SafetyLoss as SafetyLoss

# Each name is imported on first use, so that the command line starts without torch.
_MODULES = {
    "Always": "properties.temporal",
    "Avoid": "properties.linear",
    "Bounded": "training.bounded",
    "ClosedLoop": "nn.closed_loop",
    "CertifiedLoss": "training.certified_loss",
    "Disturbance": "nn.disturbance",
    "Eventually": "properties.temporal",
    "HalfSpaces": "properties.linear",
    "Inside": "properties.linear",
    "Interval": "arithmetic.interval",
    "Label": "properties.linear",
    "LinearODEBlock": "nn.linear_ode_block",
    "NormBall": "arithmetic.norm_ball",
    "ODEBlock": "nn.ode_block",
    "Report": "results.report",
    "Result": "results.result",
    "RobustnessCallback": "training.robustness_callback",
    "SafetyCallback": "training.safety_callback",
    "SafetyLoss": "training.safety_loss",
    "Satisfies": "properties.satisfies",
    "SpecificationError": "errors",
    "TorchNODEVError": "errors",
    "UnsupportedModelError": "errors",
    "Verdict": "results.result",
    "evaluate": "search.evaluate",
    "load": "results.files",
    "load_onnx": "nn.onnx.loading",
    "load_weights": "nn.weights.loading",
    "reach": "search.reach",
    "tube": "search.tube",
    "verify": "search.verify",
}

__all__ = list(_MODULES)


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'torchnodev' has no attribute {name!r}")
    value = getattr(import_module(f"torchnodev.{_MODULES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
