"""What it costs to start: the help text, the import, and the first use of `verify`.

Each run is a fresh interpreter. Times are of the CPU. Exits with 1 if a target is missed.
"""

import argparse
import json
import statistics
import subprocess
import sys
from typing import Any

from measuring import print_table

MOST_ADDED = 0.25

HELP = """
import sys, time
from torchnodev.cli.main import main
assert main(["--help"]) == 0
print([time.process_time(), int("torch" in sys.modules)])
"""
STAGES = {
    "import torch": "import torch",
    "import torchnodev": "import torchnodev as nv",
    "first mention of nv.verify": "nv.verify",
    "first call, on a small ODE": (
        "assert nv.verify(nv.ODEBlock(torch.nn.Tanh()), nv.Interval([0], [1]), nv.Inside(-1, 9))"
    ),
}


def last_line(program: str) -> Any:
    done = subprocess.run([sys.executable, "-c", program], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def stage_seconds() -> list[float]:
    """What each stage adds to those before it, in one interpreter."""
    lines = ["from time import process_time as now", "added = []"]
    lines += [f"start = now(); {code}; added.append(now() - start)" for code in STAGES.values()]
    return last_line("\n".join([*lines, "print(added)"]))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    runs = [stage_seconds() for _ in range(parser.parse_args().repeats)]
    added = dict(zip(STAGES, map(statistics.median, zip(*runs, strict=True)), strict=True))
    added["torchnodev --help"], imports_torch = last_line(HELP)
    unit = added["import torch"]
    targets = {
        "import torchnodev": (
            f"at most {MOST_ADDED}",
            added["import torchnodev"] <= MOST_ADDED * unit,
        ),
        "torchnodev --help": ("imports no torch", not imports_torch),
    }
    rows = []
    for stage, seconds in added.items():
        target, met = targets.get(stage, (None, None))
        figures = {"seconds": f"{seconds:.3f}", "in imports of torch": f"{seconds / unit:.3f}"}
        rows.append({"stage": stage, **figures, "target": target, "met": met})
    print_table("Start-up", rows)
    return int(not all(met for _, met in targets.values()))


if __name__ == "__main__":
    sys.exit(main())
