"""Takes torch's own operator samples through the table of operations.

    python -m tests.graph.operations.operator_samples [--operators 50 --samples 2] [NAME ...]

A sample's float tensors depend on the input: all together, and each alone. It must be enclosed, or
refused with a TorchNODEVError. This is a program of its own, since importing the samples changes
torch's global settings.
"""

import argparse
import random
import sys
import warnings
from collections import Counter
from contextlib import suppress

import torch
from torch.testing._internal import common_methods_invocations as database
from torch.utils import _pytree as pytree

import torchnodev as nv
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import NEVER
from torchnodev.graph import operations
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.tracer import trace

RADIUS = 2.0**-10
TOLERANCE = {torch.float32: 2e-4, torch.float64: 1e-9}
MOST_ENTRIES = 20_000
# Their results hold memory that nothing has written.
UNINITIALISED = "empty", "resize_"


def note_calls(names):
    """Makes every rule add its name to `names` when it is called."""

    def noting(name, rule):
        return lambda *args, **options: names.add(name) or rule(*args, **options)

    operations.RULES.update({name: noting(name, rule) for name, rule in operations.RULES.items()})


def can_vary(leaf):
    return (
        isinstance(leaf, torch.Tensor)
        and leaf.dtype in TOLERANCE
        and leaf.layout is torch.strided
        and leaf.numel() > 0
        and bool(leaf.isfinite().all())
    )


def models(function, sample):
    """Functions of one flat tensor, each with the point at which it computes the sample."""
    leaves, structure = pytree.tree_flatten((sample.input, sample.args, sample.kwargs))
    places = [place for place, leaf in enumerate(leaves) if can_vary(leaf)]

    def varying(chosen):
        def model(x):
            values = [leaf.clone() if isinstance(leaf, torch.Tensor) else leaf for leaf in leaves]
            parts = x.split([leaves[place].numel() for place in chosen])
            for place, part in zip(chosen, parts, strict=True):
                values[place].copy_(part.view(leaves[place].shape))
            first, args, kwargs = pytree.tree_unflatten(values, structure)
            result = function(first, *args, **kwargs)
            # The indices that come with a maximum would be refused, and hide its values.
            tensors = [part for part in pytree.tree_leaves(result) if torch.is_tensor(part)]
            return [part for part in tensors if part.is_floating_point()] or result

        return model, torch.cat([leaves[place].flatten().double() for place in chosen])

    if places:
        yield varying(places)
    if len(places) > 1:
        yield from (varying([place]) for place in places[:5])


def flat(result):
    parts = [torch.as_tensor(part).to_dense() for part in pytree.tree_leaves(result)]
    return torch.cat([part.double().flatten() for part in parts])


def outcome(model, centre, dtype, with_reach):
    """What became of one model. Anything wrong is raised. `reach` adds its slow checks."""
    if len(centre) > MOST_ENTRIES:
        return "too large"
    try:
        parts = pytree.tree_leaves(model(centre))
    except Exception:
        return "rejected by torch"
    box = nv.Interval.around(centre, RADIUS)
    try:
        # Unchecked, so that a wrong rule shows as wrong, and not as a refusal.
        graph = trace(model, box.box(), check=False)
    except nv.TorchNODEVError:
        return "refused"
    bounds = None
    if with_reach:
        with suppress(nv.TorchNODEVError):
            bounds = nv.reach(model, box, method="interval")
    is_refused = with_reach and bounds is None
    if bounds is None:
        method = METHODS["interval"](graph, centre)
        bounds = nv.Interval.enclosing(method.bound(box[None].box(), NEVER).box)
    lower, upper = (end.flatten() for end in bounds.box())
    tolerance = max(TOLERANCE.get(kind, 0) for kind in (dtype, *(part.dtype for part in parts)))
    signs = torch.randn(len(centre), generator=torch.Generator().manual_seed(0)).sign()
    for share in (0, 0.9, -0.9):
        point = (centre + share * RADIUS * signs).to(dtype).double().clamp(box.lower, box.upper)
        try:
            real = flat(model(point))
        except RuntimeError:  # The point has left the operator's domain.
            continue
        value = output_value(graph, point[None])[0]
        slack = tolerance * (1 + real.nan_to_num(0, 0, 0).abs().max())
        assert not ((value - real).abs() > slack)[value.isfinite()].any(), "the graph differs"
        is_inside = (lower - slack <= real) & (real <= upper + slack)
        assert (is_inside | (lower.isinf() & upper.isinf())).all(), "an output escapes"
    if is_refused:
        return "refused by a check, though the graph is right"
    return "enclosed" if (upper - lower).isfinite().all() else "enclosed, in part by infinities"


def run(operators, most_samples, choice):
    counts, called, reached = Counter(), set(), set()
    note_calls(called)
    for operator, dtype in ((operator, dtype) for operator in operators for dtype in TOLERANCE):
        if not operator.supports_dtype(dtype, "cpu"):
            continue
        samples = list(operator.sample_inputs("cpu", dtype))
        samples = choice.sample(samples, min(len(samples), most_samples))
        for place, sample in enumerate(samples):
            for function in filter(None, (operator.op, operator.inplace_variant)):
                for model, centre in models(function, sample):
                    called.clear()
                    try:
                        seen = outcome(model, centre, dtype, with_reach=not place)
                    except Exception as error:
                        seen = "WRONG"
                        print(seen, operator.full_name, dtype, repr(error), sample.summary())
                    counts[seen] += 1
                    reached |= called if seen.startswith("enclosed") else set()
    return counts, reached


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="By default, all operators.")
    parser.add_argument("--operators", type=int, default=sys.maxsize, help="Take only so many.")
    parser.add_argument("--samples", type=int, default=sys.maxsize, help="Likewise, of each.")
    parser.add_argument("--seed", type=int, default=0, help="Chooses them.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    # Seeding every call is slow, and whatever draws random numbers must be refused anyway.
    database.wrapper_set_seed = lambda function, *args, **options: function(*args, **options)
    operators = [
        operator
        for operator in database.op_db
        if not any(word in operator.name for word in UNINITIALISED)
        and (not arguments.names or operator.name in arguments.names)
    ]
    choice = random.Random(arguments.seed)
    operators = choice.sample(operators, min(len(operators), arguments.operators))
    counts, reached = run(operators, arguments.samples, choice)
    for seen, count in counts.most_common():
        print(count, seen)
    print("Rules in no enclosed sample:", *sorted(set(operations.RULES) - reached))
    sys.exit(bool(counts["WRONG"]) or not counts["enclosed"])


if __name__ == "__main__":
    main()
