"""Prove that a learned ODE takes every start in its box into the safe set.

python train/spiral.py --config configs/train/spiral.yaml
python verify/certify_ode.py out/spiral
"""

import argparse
import sys
from pathlib import Path

import torchnodev as nv
from torchnodev.cli.config.problem import load_problem


def certify(folder: Path, overrides: dict[str, object]) -> nv.Result:
    model, starts, safe_set, options = load_problem(folder / "verify.yaml", overrides)
    if safe_set is None:
        raise nv.SpecificationError(f"{folder / 'verify.yaml'} has no property. Add the safe set.")
    result = nv.verify(model, starts, safe_set, save=folder / "certificate.json", **options)
    print(result)
    result.plot(folder / "certificate.png")
    print(f"Saved {folder / 'certificate.json'} and {folder / 'certificate.png'}")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="what training wrote, as its --out")
    parser.add_argument("--weights", help="a checkpoint (default: the final weights)")
    parser.add_argument("--timeout", type=float, help="in seconds (default: as in the config)")
    flags = {key: value for key, value in vars(parser.parse_args()).items() if value is not None}
    try:
        result = certify(flags.pop("folder"), flags)
    except nv.TorchNODEVError as error:
        parser.exit(2, f"Error: {error}\n")
    sys.exit({"SAFE": 0, "FALSIFIED": 3, "UNKNOWN": 4}[result.verdict])
