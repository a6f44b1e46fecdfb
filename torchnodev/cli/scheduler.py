"""The flag --scheduler, which sends a command's work to a Dask cluster."""

import re
import sys
from argparse import ArgumentTypeError
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from torchnodev.cli.arguments import Parser
from torchnodev.errors import SpecificationError

_ADDRESS = re.compile(r"(\w+://)?[^\s/]+:(?P<port>[0-9]{1,5})")


def add_scheduler(parser: Parser, work: str) -> None:
    meaning = f"bound {work} on the Dask cluster of this scheduler, such as tcp://HOST:8786"
    parser.add_argument("--scheduler", type=_address, metavar="ADDRESS", help=meaning)


@contextmanager
def cluster_executor(address: str | None) -> Iterator[Executor | None]:
    """The executor of the cluster at `address`, if one is given. The cluster is left running."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise SpecificationError(
            "--scheduler needs Dask's distributed. Install it: pip install 'torchnodev[cluster]'."
        ) from error
    try:
        client = Client(address, set_as_default=False)
    except OSError as error:
        raise SpecificationError(
            f"No Dask scheduler answers at {address}. Check the address, or start one with "
            "`dask scheduler`."
        ) from error
    except (ValueError, TypeError) as error:
        raise SpecificationError(f"Dask cannot use the address {address}: {error}.") from error
    try:
        if not client.nthreads():
            print(f"No worker yet. Start some with `dask worker {address}`.", file=sys.stderr)
        yield client.get_executor()
    finally:
        client.close()


def _address(text: str) -> str:
    match = _ADDRESS.fullmatch(text)
    if match is None or not 0 < int(match["port"]) < 2**16:
        raise ArgumentTypeError(f"give a host and a port, as in tcp://HOST:8786, not {text!r}")
    return text
