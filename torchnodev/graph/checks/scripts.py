"""Reads TorchScript for the steps that neither dispatch an operation nor pass through Python."""

import re
from collections.abc import Iterator
from traceback import FrameSummary, extract_stack
from typing import Any, NoReturn

import torch

from torchnodev.graph.reachable import Slot
from torchnodev.graph.refusals import LEAK_HINT, Refusal


def require_visible_scripts(places: list[Slot]) -> None:
    for graph in _graphs(places):
        for node in graph.findAllNodes("prim::tolist"):
            _refuse(node, Refusal("in TorchScript, a value leaves torch by tolist", LEAK_HINT))
        written = {node.s("name") for node in graph.findAllNodes("prim::SetAttr")}
        for node in graph.findAllNodes("prim::GetAttr"):
            if node.s("name") in written and not _only_counts(node):
                cause = f"it reads a state that changes from call to call (`{node.s('name')}`)"
                _refuse(node, Refusal(cause, "Make it a function of its input and t alone."))


def _graphs(places: list[Slot]) -> Iterator[Any]:
    for _, _, value in places:
        if isinstance(value, torch._C.ScriptModule):
            yield from (value._get_method(name).inlined_graph for name in value._method_names())  # type: ignore[attr-defined]
        elif isinstance(value, torch._C.ScriptFunction | torch._C.ScriptMethod):
            yield value.inlined_graph  # type: ignore[union-attr]


def _only_counts(read: Any) -> bool:
    """Whether the attribute that is read is only added to and stored again."""
    return all(
        use.user.kind() == "aten::add"
        and all(
            store.user.kind() == "prim::SetAttr" and store.user.s("name") == read.s("name")
            for store in use.user.output().uses()
        )
        for use in read.output().uses()
    )


def _refuse(node: Any, refusal: Refusal) -> NoReturn:
    stack = list(extract_stack())
    # These nodes keep no line of their own, but the steps next to them do.
    neighbours = [value.node() for value in node.inputs()]
    neighbours += [use.user for value in node.outputs() for use in value.uses()]
    sources = "".join(step.sourceRange() for step in [node, *neighbours])
    if place := re.search(r'File "(.+)", line (\d+)', sources):
        stack.append(FrameSummary(place[1], int(place[2]), "TorchScript"))
    raise refusal.located(stack=stack)
