"""How numbers and claims read, wherever a result or its progress is shown."""

from torch import Tensor

from torchnodev.graph.nodes import Semantics


def semantics_name(semantics: Semantics) -> str:
    """What a verdict is about."""
    return "the exact flow" if semantics == "flow" else "the solver's fixed steps"


def method_used(method: str, decided_by: str | None) -> str:
    return f"method {method}" + ("" if decided_by in (None, method) else f": {decided_by}")


def version_used(version: str | None) -> str:
    return f", TorchNODEV {version}" if version else ""


def percentage(fraction: float) -> str:
    """A share of the box, which reads 100 % only when it is the whole."""
    return f"{min(fraction, 0.999) if fraction < 1 else 1:.1%}"


def radius(eps: float) -> str:
    """ε as people write it: 2/255 or 0.1."""
    levels = round(eps * 255, 2)
    is_short = float(f"{eps:.3g}") == eps
    return f"{levels:g}/255" if not is_short and levels / 255 == eps else f"{eps:g}"


def norm_name(order: float) -> str:
    return f"L{order:g}".replace("inf", "∞")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def brief(values: Tensor, most: int = 12) -> str:
    """The entries on one line: all of a few, or the first of many."""
    entries = [f"{value:.7g}" for value in values.flatten()[:most].tolist()]
    if values.numel() > most:
        entries[most // 2 :] = [f"... {values.numel():,} entries in all"]
    return f"[{', '.join(entries)}]"
