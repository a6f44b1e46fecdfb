import torch

from tests.graph.inputs import BOX
from torchnodev.graph.nodes import Elementwise, Graph, Input
from torchnodev.graph.pruning import prune
from torchnodev.graph.tracer import trace


def test_pruning_keeps_what_is_named():
    function = trace(torch.sin, BOX).nodes[1].function
    nodes = Input(2), *(Elementwise(2, source, function) for source in (0, 0, 0, 2))
    graph = prune(Graph(nodes, 4, (2,), (2,), logits=3))
    assert [node.sources for node in graph.nodes] == [(), (0,), (0,), (1,)]
    assert (graph.output, graph.logits) == (3, 2)
