"""One sample that its batch left undecided: attack it, then halve its inputs or branch on ReLUs."""

import math
from contextlib import suppress
from typing import NamedTuple

from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.proof.ledger import Ledger
from torchnodev.proof.prover import Proof
from torchnodev.search.attack.replay import Counterexample
from torchnodev.search.modes import plain_torch
from torchnodev.search.refining.refinement import Refinement
from torchnodev.search.verifier import Verifier

_MOST_CELLS = 2**16  # Open at once.


class Decision(NamedTuple):
    """`margin` is the counterexample's, or else a lower bound, which is −∞ if none was found."""

    margin: float
    counterexample: Counterexample | None = None
    proof: Proof | None = None


def refine_sample(
    verifier: Verifier, region: Box, deadline: Deadline, *, is_bounded: bool = True
) -> Decision:
    """Decide a sample's region, or give up at the deadline or when refining cannot help.

    `is_bounded` says that the method's own bound has been tried on it, in vain.
    """
    prover = verifier.prover
    margins = prover.no_bounds(region)
    with plain_torch(), suppress(OutOfTime):
        if verifier.has_few_inputs(region):
            found = verifier.falsifier.attack(region, deadline, thorough=True).counterexample
            return _falsified(found) if found else _by_halving(verifier, region, deadline)
        if found := verifier.attack_rows(region, deadline):
            return _falsified(found)
        if not is_bounded:
            margins, _ = prover.bound(region, deadline)
        if not margins.lower >= 0:
            margins = prover.branch(margins, 0, deadline)
        # Where branching has given up, a counterexample is the likelier answer.
        has_given_up = -math.inf < float(margins.lower) < 0
        if has_given_up and (found := verifier.attack_rows(region, deadline, thorough=True)):
            return _falsified(found)
    return Decision(float(margins.lower), proof=margins.proofs()[0])


def _by_halving(verifier: Verifier, region: Box, deadline: Deadline) -> Decision:
    refinement = Refinement(verifier, Ledger.fresh(region))
    with suppress(OutOfTime):
        for _ in refinement.steps(deadline):
            if refinement.ledger.stuck.number or refinement.ledger.open_count > _MOST_CELLS:
                break
    if refinement.counterexample:
        return _falsified(refinement.counterexample)
    if proof := refinement.ledger.proof():
        return Decision(proof.margin, proof=proof)
    return Decision(float(refinement.ledger.open_cells().margin.min()))


def _falsified(found: Counterexample) -> Decision:
    return Decision(found.margin, found)
