"""Certify a trained classifier over its test set, at three radii round the one in its config.

python train/mnist.py --config configs/train/mnist_small.yaml --data.download true
python verify/certify_classifier.py out/mnist_small
"""

import argparse
import sys
from pathlib import Path

import torchnodev as nv
from torchnodev.cli.config.evaluation import load_evaluation


def certify(folder: Path, overrides: dict[str, object]) -> list[nv.Report]:
    model, data, radii, options, _ = load_evaluation(folder / "evaluate.yaml", overrides)
    if len(radii) == 1 and "eps" not in overrides:
        # A smaller and a larger radius make the picture a curve.
        radii = sorted({radii[0] / 2, radii[0], round(1.5 * radii[0], 12)})
    reports = []
    for eps in radii:
        path = folder / f"certificate-{eps:g}.json"
        reports.append(nv.evaluate(model, data, eps, save=path, **options))
        print(f"{reports[-1]}\nSaved {path}\n", flush=True)
        if reports[-1].interrupted:
            break
    reports[0].plot(folder / "certificate.png", *reports[1:])
    print(f"Saved {folder / 'certificate.png'}")
    return reports


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="what training wrote, as its --out")
    parser.add_argument("--weights", help="a checkpoint (default: the final weights)")
    parser.add_argument("--samples", type=int, help="how many (default: as in the config)")
    parser.add_argument("--eps", nargs="+", help="other radii, such as 2/255")
    flags = {key: value for key, value in vars(parser.parse_args()).items() if value is not None}
    try:
        reports = certify(flags.pop("folder"), flags)
    except nv.TorchNODEVError as error:
        parser.exit(2, f"Error: {error}\n")
    sys.exit(4 if any(report.interrupted or report.unfinished for report in reports) else 0)
