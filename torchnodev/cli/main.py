"""The `torchnodev` command. Nothing imports torch until a command runs."""

import sys
import traceback
from collections.abc import Sequence

from torchnodev.cli import evaluate, reach, report, verify
from torchnodev.cli.arguments import Parser, bundled_help
from torchnodev.cli.config.bundled import EVALUATIONS, PROBLEMS
from torchnodev.cli.output import Status
from torchnodev.errors import SpecificationError, TorchNODEVError
from torchnodev.messages import describe, suggestion
from torchnodev.version import installed_version

# A command is a module with SUMMARY, add_arguments(parser) and run(arguments).
_COMMANDS = {"verify": verify, "reach": reach, "evaluate": evaluate, "report": report}


def main(words: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    words = list(sys.argv[1:] if words is None else words)
    try:
        return _run(words)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return Status.INTERRUPTED
    except Exception as error:
        if "--traceback" in words:
            traceback.print_exc()
        if isinstance(error, TorchNODEVError | OSError):
            print(f"Error: {error}", file=sys.stderr)
            return Status.BAD_INPUT
        cause = describe(error, in_full=True)
        print(f"Error: unexpected {cause}. --traceback shows where.", file=sys.stderr)
        return Status.FAULT


def _run(words: list[str]) -> Status:
    if not words or words[0] in ("-h", "--help"):
        print(_overview(), file=sys.stdout if words else sys.stderr)
        return Status.SAFE if words else Status.BAD_INPUT
    if words[0] == "--version":
        print(f"torchnodev {installed_version()}")
        return Status.SAFE
    name, *rest = words
    if name not in _COMMANDS:
        raise SpecificationError(
            f"There is no command {name!r}.{suggestion(name, _COMMANDS)} "
            f"Start with one of {', '.join(_COMMANDS)}."
        )
    command = _COMMANDS[name]
    parser = Parser(prog=f"torchnodev {name}", description=command.SUMMARY)
    command.add_arguments(parser)
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")
    return command.run(parser.parse_with_overrides(rest))


def _overview() -> str:
    commands = "\n".join(f"  {name:<10}{module.SUMMARY}" for name, module in _COMMANDS.items())
    return (
        "usage: torchnodev COMMAND CONFIG [flags]\n       torchnodev --version\n\n"
        "Verify neural ODEs. Try `torchnodev verify spiral_nonlinear`, or add --help to it.\n\n"
        f"commands:\n{commands}\n\n{bundled_help(PROBLEMS)}\n\n"
        f"{bundled_help(EVALUATIONS, 'bundled configs for evaluate')}\n\n"
        "exit status: 0 SAFE, 2 bad input, 3 FALSIFIED, 4 UNKNOWN"
    )
