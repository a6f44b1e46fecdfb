"""The arguments that commands share, and the flags that override a config's keys."""

import argparse
import os
import re
import textwrap
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from torchnodev.cli.config.bundled import PROBLEMS, bundled_configs
from torchnodev.cli.config.keys import KEYS
from torchnodev.cli.config.text import parse_yaml
from torchnodev.errors import SpecificationError
from torchnodev.messages import suggestion

_RADIUS = re.compile(r"[0-9.][0-9./eE+-]*,?")
REQUIRED = object()  # In place of a key's default.


class Parser(argparse.ArgumentParser):
    """A parser whose complaints are errors like any other, and which guesses at no flag."""

    def __init__(self, **settings: Any) -> None:
        self.flags: list[str] = []
        self.keys: Mapping[str, str] = {}
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings
        )

    def add_argument(self, *names: Any, **settings: Any) -> argparse.Action:
        self.flags += [name for name in names if name.startswith("--")]
        if names[0].startswith("--") and "(default: " not in settings["help"]:
            default = "off" if settings.get("action") == "store_true" else "none"
            settings["help"] += f" (default: {default})"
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
            if root not in self.keys:
                near = suggestion(f"--{root}", [*self.flags, *(f"--{key}" for key in self.keys)])
                raise SpecificationError(
                    f"There is no flag {flag}.{near} See `{self.prog} --help`."
                )
            if not equals and remaining and not remaining[0].startswith("--"):
                text = remaining.pop(0)
            while root == "eps" and remaining and _RADIUS.fullmatch(remaining[0]):
                text = f"{text.rstrip(',')},{remaining.pop(0)}"
            if not text.strip():
                self.error(f"{flag} needs a value")
            overrides.pop(root + dot + rest, None)  # Flags apply in the order given.
            overrides[root + dot + rest] = parse_yaml(text, f"The value of {flag}")
        return self.parse_args(others, argparse.Namespace(overrides=overrides))


def bundled_help(group: str, title: str = "bundled configs") -> str:
    """The names of the bundled configs, as a section of a help text."""
    names = textwrap.fill(", ".join(bundled_configs(group)), 76)
    return f"{title}:\n{textwrap.indent(names, '  ')}"


def add_problem_arguments(
    parser: Parser, defaults: Mapping[str, object], unused: Collection[str]
) -> None:
    """The arguments of a command that takes a model and a box. The help leaves out `unused`."""
    keys = {key: meaning for key, meaning in KEYS.items() if key not in unused}
    defaults = {"model": REQUIRED, "inputs": REQUIRED, **defaults}
    add_config(parser, keys, defaults, PROBLEMS, "--inputs.radius 2/255 or --model.init_args.t 2")
    parser.keys = KEYS
    _add_outputs(parser, "draw the result")
    add_coordinates(parser)


def add_config(
    parser: Parser,
    keys: Mapping[str, str],
    defaults: Mapping[str, object],
    group: str,
    example: str,
) -> None:
    """`defaults` only words the help: asking the entry points for theirs would import torch."""
    parser.add_argument("config", help="a YAML file, or the name of a bundled config")
    parser.keys = keys
    listed = "\n".join(_key_help(key, keys[key], defaults.get(key, "none")) for key in keys)
    parser.epilog = (
        "Any key of the config can be set by a flag, nested keys too, as in\n"
        f"{example}.\nA default holds where neither the config nor a flag sets the key.\n"
        f"{listed}\n\n{bundled_help(group)}"
    )


def _key_help(key: str, meaning: str, default: object) -> str:
    if "(default: " not in meaning:
        meaning += " (required)" if default is REQUIRED else f" (default: {default})"
    return textwrap.fill(meaning, 80, initial_indent=f"  --{key:<20}", subsequent_indent=" " * 24)


def add_save(parser: Parser, meaning: str, default: str = "none") -> None:
    meaning = f"{meaning} (default: {default})"
    parser.add_argument("--save", type=_output, metavar="PATH", help=meaning)


def add_report_outputs(parser: Parser, plot: str) -> None:
    _add_outputs(parser, plot)
    parser.add_argument("--csv", type=_output, metavar="PATH", help="write a row for each sample")
    parser.add_argument(
        "--counterexamples", type=_picture, metavar="PATH", help="draw the first counterexamples"
    )


def add_coordinates(parser: Parser) -> None:
    parser.add_argument(
        "--coordinates",
        type=_coordinate,
        nargs=2,
        default=(0, 1),
        metavar=("I", "J"),
        help="the coordinates to draw, counted from 0 (default: 0 1)",
    )


def add_state_plots(parser: Parser) -> None:
    parser.add_argument(
        "--phase", action="store_true", help="make --plot draw the tube in the phase plane"
    )
    for flag, name, what in (
        ("--state", "I", "this entry of the state"),
        ("--margin", "J", "this Always's or Eventually's margin"),
    ):
        meaning = f"make --plot draw {what} against time, counted from 0"
        parser.add_argument(flag, type=_coordinate, metavar=name, help=meaning)


def _add_outputs(parser: Parser, plot: str) -> None:
    parser.add_argument("--json", action="store_true", help="print the result alone, as JSON")
    parser.add_argument("--plot", type=_picture, metavar="PATH", help=f"{plot}: .png, .pdf, .svg")


def truth_value(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError(f"give true or false, not {text!r}")
    return text.lower() == "true"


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
