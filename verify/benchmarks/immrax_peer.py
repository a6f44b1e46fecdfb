"""Decide one problem with immrax's natural embedding and bisection. peers.py runs this.

It runs in immrax's own environment, reads the problem as JSON from standard input, and prints the
outcome as JSON. Times are CPU seconds on one core, counted from a built system. immrax
(Harapanahalli, Jafarpour and Coogan 2024) bounds neither its solver's error nor rounding.
"""

import json
import math
import os
import random
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

if sys.platform == "linux":  # Before JAX sizes its pool of threads.
    os.sched_setaffinity(0, {random.choice(sorted(os.sched_getaffinity(0)))})

import diffrax
import immrax
import jax
import jax.numpy as jnp
import numpy as np

BATCH = 32  # Every call has this many rows, so that it compiles once.
SAMPLES = 256
# Five times immrax's default, which favours it: its enclosures stay the same to three digits.
STEP = 0.05

Field = Callable[[Any], Any]
Flow = Callable[[np.ndarray], np.ndarray]


def spiral_linear(c: dict[str, Any]) -> Field:
    # The product of the layers gives tighter intervals than one layer after the other.
    weight, bias = c["W2"] @ c["W1"], c["W2"] @ c["b1"] + c["b2"]
    return lambda x: weight @ x + bias


def spiral_nonlinear(c: dict[str, Any]) -> Field:
    return lambda x: c["W2"] @ jnp.tanh(c["W1"] @ x + c["b1"]) + c["b2"]


def fpa(c: dict[str, Any]) -> Field:
    coupling = jnp.pad(jnp.concatenate([c["A"], c["B"] @ c["A"]]), ((0, 0), (2, 0)))
    return lambda x: c["tau"] * x + coupling @ jnp.tanh(x)


def cartpole(c: dict[str, Any]) -> Field:
    mass, moment = c["cart_mass"] + c["pole_mass"], c["pole_mass"] * c["half_length"]

    def field(x: Any) -> Any:
        velocity, angle, spin, neurons = x[1:2], x[2:3], x[3:4], x[4:]
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        push = (c["force"] * jnp.tanh(c["W_out"] @ neurons) + moment * spin**2 * sin) / mass
        length = c["half_length"] * (4 / 3 - c["pole_mass"] * cos**2 / mass)
        spin_rate = (c["gravity"] * sin - push * cos) / length
        acceleration = push - moment * spin_rate * cos / mass
        rates = jnp.tanh(c["W_rec"] @ neurons + c["W_in"] @ x[:4] + c["b"]) - neurons
        return jnp.concatenate([velocity, acceleration, spin, spin_rate, rates])

    return field


FIELDS = {field.__name__: field for field in (spiral_linear, spiral_nonlinear, fpa, cartpole)}


class System(immrax.System):
    def __init__(self, field: Field, states: int) -> None:
        self.evolution, self.xlen, self.field = "continuous", states, field

    def f(self, t: Any, x: Any) -> Any:
        return self.field(x)


def flow(system: Any, horizon: float) -> Flow:
    """From rows of start states to rows of end states. The first call compiles it."""
    term = diffrax.ODETerm(lambda t, x, _: system.f(t, x))
    step = horizon / max(math.ceil(horizon / STEP), 10)

    def end(start: Any) -> Any:
        # The solver of immrax's `compute_trajectory`, without the cost of storing every step.
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, horizon, step, start).ys[-1]

    compiled = jax.jit(jax.vmap(end))

    def run(rows: np.ndarray) -> np.ndarray:
        padded = np.resize(rows, (math.ceil(len(rows) / BATCH), BATCH, rows.shape[1]))
        return np.concatenate([compiled(batch) for batch in padded])[: len(rows)]

    return run


def decide(problem: dict[str, Any], bound: Flow, simulate: Flow) -> dict[str, Any]:
    """Sample for a counterexample, then halve the longest side of every cell that is not proved."""
    started = time.process_time()
    lower, upper = np.array(problem["lower"]), np.array(problem["upper"])
    states, calls, proved = len(lower), 0, 0.0

    def is_safe(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        return ((lowest >= problem["safe_lower"]) & (highest <= problem["safe_upper"])).all(1)

    def outcome(verdict: str) -> dict[str, Any]:
        seconds = time.process_time() - started
        return {"verdict": verdict, "calls": calls, "proved": proved, "seconds": seconds}

    shares = np.random.default_rng(0).random((SAMPLES, states))
    shares[: SAMPLES // 4], shares[-1] = shares[: SAMPLES // 4].round(), 0.5
    ends = simulate(lower + shares * (upper - lower))
    if not is_safe(ends, ends).all():
        return outcome("FALSIFIED")

    queue, searching = np.concatenate([lower, upper])[None], time.process_time()
    while len(queue):
        # The queue is bounded a generation at a time, unless the time left is too short for it.
        now = time.process_time()
        needed = len(queue) * (now - searching) / calls if calls > 100 * BATCH else 0
        if now - started + needed > problem["timeout"]:
            return outcome("UNKNOWN")
        safe = is_safe(*np.hsplit(bound(queue), 2))
        calls += len(queue)
        widths = queue[:, states:] - queue[:, :states]
        proved += float((widths[safe] / (upper - lower)).prod(1).sum())
        queue = halves(queue[~safe], widths[~safe])
    return outcome("SAFE")


def halves(cells: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A row is a cell's lower ends, then its upper ones. Ties go to the first side."""
    rows, states = np.arange(len(cells)), widths.shape[1]
    side = (widths >= widths.max(1, keepdims=True) * (1 - 1e-12)).argmax(1)
    left, right = cells.copy(), cells.copy()
    left[rows, states + side] = right[rows, side] = cells[rows, side] + widths[rows, side] / 2
    return np.concatenate([left, right])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem = json.load(sys.stdin)
    coefficients = {
        name: jnp.array(value) if isinstance(value, list) else value
        for name, value in problem["coefficients"].items()
    }
    states = len(problem["lower"])
    system = System(FIELDS[problem["system"]](coefficients), states)
    bound = flow(immrax.natemb(system), problem["horizon"])
    # Points go through the embedding as boxes of no width, which saves a second compilation.
    first = decide(problem, bound, lambda points: bound(np.tile(points, 2))[:, :states])
    if first["verdict"] != "UNKNOWN":
        # Where compilation is free, the plain system is the quicker way to sample.
        simulate = flow(system, problem["horizon"])
        simulate(np.array([problem["lower"]]))
        first["compiled"] = min(decide(problem, bound, simulate)["seconds"] for _ in range(2))
    lowest, highest = np.hsplit(bound(np.array([problem["lower"] + problem["upper"]])), 2)
    first["mean_width"] = float(np.exp(np.log(highest - lowest).mean()))
    print(json.dumps(first | {"version": version("immrax")}))


if __name__ == "__main__":
    main()
