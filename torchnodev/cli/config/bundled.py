"""The configs that ship with the package, and the choice between a name and a path."""

import os
import re
from pathlib import Path

from torchnodev.errors import SpecificationError
from torchnodev.messages import suggestion

# The folders of the configs for `verify` and `reach`, and for `evaluate`.
PROBLEMS, EVALUATIONS = ".", "evaluate"


def bundled_configs(group: str = PROBLEMS) -> dict[str, Path]:
    """Each bundled config's file, by its name."""
    package = Path(__file__).parents[2]
    # A wheel holds the folder inside the package, and a checkout beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted((folder / group).glob("*.yaml"))}


def bundled_weights(config: Path, weights: Path, is_named: bool) -> Path:
    """Our own weights lie beside their config. Of others, the config's comment says where."""
    if not is_named and (config.parent / weights).is_file():
        return config.parent / weights
    if weights.exists():
        return weights
    note = re.search(r"^# Weights:(.*\n(?:#.*\n)*)", config.read_text("utf-8"), re.MULTILINE)
    source = " ".join(note[1].replace("\n#", " ").split()) + " " if note else ""
    raise SpecificationError(
        f"There is no weights file {weights}. {source}Name the file, or its folder, with --weights."
    )


def find_config(config: str | os.PathLike[str], group: str = PROBLEMS) -> Path:
    """The file at this path if there is one, or else the bundled config of this name."""
    path, bundled = Path(config).expanduser(), bundled_configs(group)
    if path.exists() and not path.is_dir():
        return path
    if str(config) in bundled:
        return bundled[str(config)]
    for other, command in {PROBLEMS: "verify", EVALUATIONS: "evaluate"}.items():
        if str(config) in bundled_configs(other):
            raise SpecificationError(f"{config} is for another command: `torchnodev {command}`.")
    if path.is_dir():
        raise SpecificationError(f"{path} is a folder. Give a YAML file or a bundled config.")
    nearby = [str(file) for pattern in ("*.yaml", "*.yml") for file in path.parent.glob(pattern)]
    names = [] if path.parent.parts else list(bundled)
    raise SpecificationError(
        f"There is no config {str(config)!r}.{suggestion(str(config), nearby + names)} "
        f"Give the path of a YAML file, or one of {', '.join(bundled)}."
    )
