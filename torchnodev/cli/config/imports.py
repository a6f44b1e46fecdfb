"""Importing what a config names, from the user's own files too."""

import pkgutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from torchnodev.errors import SpecificationError
from torchnodev.messages import describe, suggestion


@contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """Look for modules in this folder first, and then in the working folder."""
    folders = [str(folder.resolve()), str(Path.cwd())]
    sys.path[:0] = folders
    try:
        yield
    finally:
        # They stay, for imports inside `forward`, but last, where they hide no library.
        for entry in folders:
            sys.path.remove(entry)
            if entry not in sys.path:
                sys.path.append(entry)


def import_object(path: str) -> Any:
    """The class, function or value at a path such as "my_file.MyModel"."""
    module_name, _, name = path.rpartition(".")
    if not module_name or not all(part.isidentifier() for part in path.split(".")):
        raise SpecificationError(
            f"{path!r} is no import path. Write my_file.MyModel for MyModel in my_file.py."
        )
    _refuse_namesake(module_name.partition(".")[0])
    try:
        module = pkgutil.resolve_name(module_name)
    except (Exception, SystemExit) as error:
        missing = isinstance(error, ModuleNotFoundError)
        fix = " Install it, or put its file beside the config." if missing else ""
        cause = describe(error, in_full=True)
        raise SpecificationError(f"Cannot import {path}: {cause}.{fix}") from error
    if not hasattr(module, name):
        raise SpecificationError(f"{module_name} has no {name!r}.{suggestion(name, dir(module))}")
    return getattr(module, name)


def _refuse_namesake(name: str) -> None:
    """Python would silently hand out the module that it already has, and so another model."""
    users_folders = sys.path[:2]  # See `importing_from`.
    found, loaded = PathFinder.find_spec(name, users_folders), sys.modules.get(name)
    if found is None or found.origin is None or loaded is None:
        return
    origin = getattr(loaded, "__file__", None)
    if origin is None or Path(origin).resolve() != Path(found.origin).resolve():
        raise SpecificationError(
            f"Cannot import {found.origin}: Python already has a module {name!r}, "
            f"from {origin or 'its own library'}. Rename the file."
        )
