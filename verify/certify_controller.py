"""Prove that a trained controller keeps its plant safe in the loop, and draw each state over time.

python train/controller.py --config configs/train/controller.yaml
python verify/certify_controller.py out/controller
"""

import argparse
import sys
from pathlib import Path

import torchnodev as nv
from torchnodev.cli.config.problem import load_problem


def certify(folder: Path, overrides: dict[str, object]) -> nv.Result:
    loop, starts, requirement, options = load_problem(folder / "verify.yaml", overrides)
    if requirement is None:
        raise nv.SpecificationError(f"{folder / 'verify.yaml'} has no property. Add one.")
    result = nv.verify(loop, starts, requirement, save=folder / "certificate.json", **options)
    print(result)
    result.plot(folder / "certificate.png")
    print(f"Saved {folder / 'certificate.json'} and {folder / 'certificate.png'}")
    # Only a property with Always or Eventually has bounds over time.
    for state in range(0 if result.tube is None else result.tube.states.shape[1]):
        path = folder / f"certificate-state-{state}.png"
        result.plot_time(path, state=state)
        print(f"Saved {path}")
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
