"""The arguments that commands share, and the flags that override a config's keys."""

import argparse
import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from torchnodev.cli.config.bundled import bundled_configs
from torchnodev.cli.config.keys import KEYS, suggestion
from torchnodev.cli.config.text import parse_yaml
from torchnodev.errors import SpecificationError


class Parser(argparse.ArgumentParser):
    """A parser whose complaints are errors like any other, and which guesses at no flag."""

    def __init__(self, **settings: Any) -> None:
        self.flags: list[str] = []
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings
        )

    def add_argument(self, *names: Any, **settings: Any) -> argparse.Action:
        self.flags += [name for name in names if name.startswith("--")]
        return super().add_argument(*names, **settings)

    def error(self, message: str) -> NoReturn:
        raise SpecificationError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")

    def parse_with_overrides(self, words: Sequence[str]) -> argparse.Namespace:
        """Parse `words`. Flags that name a config's key go into `.overrides`."""
        overrides: dict[str, Any] = {}
        others: list[str] = []
        remaining = list(words)
        while remaining:
            word = remaining.pop(0)
            flag, equals, text = word.partition("=")
            root, dot, rest = flag.removeprefix("--").partition(".")
            if not flag.startswith("--") or flag in [*self.flags, "--"]:
                others.append(word)
                continue
            root = root.replace("-", "_")
            if root not in KEYS:
                near = suggestion(f"--{root}", [*self.flags, *(f"--{key}" for key in KEYS)])
                raise SpecificationError(
                    f"There is no flag {flag}.{near} See `{self.prog} --help`."
                )
            if not equals and remaining and not remaining[0].startswith("--"):
                text = remaining.pop(0)
            if not text.strip():
                self.error(f"{flag} needs a value")
            overrides.pop(root + dot + rest, None)  # Flags apply in the order given.
            overrides[root + dot + rest] = parse_yaml(text, f"The value of {flag}")
        return self.parse_args(others, argparse.Namespace(overrides=overrides))


def bundled_help() -> str:
    """The names of the bundled configs, as a section of a help text."""
    names = textwrap.fill(", ".join(bundled_configs()), 76)
    return f"bundled configs:\n{textwrap.indent(names, '  ')}"


def add_problem_arguments(parser: Parser) -> None:
    """The arguments of a command that takes a config and writes what it finds."""
    parser.add_argument("config", help="a YAML file, or the name of a bundled config")
    parser.add_argument("--json", action="store_true", help="print the result alone, as JSON")
    parser.add_argument("--save", type=_output, metavar="PATH", help="write the result as JSON")
    parser.add_argument(
        "--plot", type=_picture, metavar="PATH", help="draw the result: .png, .pdf, .svg, ..."
    )
    parser.add_argument(
        "--coordinates",
        type=_coordinate,
        nargs=2,
        default=(0, 1),
        metavar=("I", "J"),
        help="the coordinates to draw, counted from 0 (default: 0 1)",
    )
    keys = "\n".join(f"  --{key:<16}{meaning}" for key, meaning in KEYS.items())
    parser.epilog = (
        "Any key of the config can be set by a flag, nested keys too, as in\n"
        f"--inputs.radius 2/255 or --model.init_args.t 2:\n{keys}\n\n{bundled_help()}"
    )


def _coordinate(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give whole numbers from 0, not {text!r}")
    return int(text)


def _output(text: str) -> Path:
    """A path that can be written, checked now so that no long run is lost at its end."""
    path = Path(text).expanduser()
    if path.is_dir() or text.endswith(("/", os.sep)):
        raise argparse.ArgumentTypeError(f"{text!r} is a folder. Give a file's name")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {path.parent}. Create it first")
    if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise argparse.ArgumentTypeError(f"{path} cannot be written. Choose another place")
    return path


def _picture(text: str) -> Path:
    from matplotlib.backend_bases import FigureCanvasBase

    path, formats = _output(text), FigureCanvasBase.get_supported_filetypes()
    if path.suffix.lower().removeprefix(".") not in formats:
        raise argparse.ArgumentTypeError(f"{text!r} must end in .png, .pdf, .svg or the like")
    return path
