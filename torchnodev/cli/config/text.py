"""YAML as people save and type it."""

import codecs
import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from torchnodev.errors import SpecificationError

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TAG = "tag:yaml.org,2002:"
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_DECIMAL = rf"(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?"
_PLAIN_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"(?i:true|false|yes|no|on|off)",
    "merge": r"<<",
    "int": rf"[-+]?{_DIGITS}",
    "float": rf"[-+]?(?:{_DECIMAL}(?: */ *{_DECIMAL})?|(?i:\.?inf|infinity|\.?nan))",
}


class _Loader(yaml.SafeLoader):
    """Safe YAML in which 1e-4 and 2/255 are numbers, 010 is ten, and no key comes twice."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                problem = f"the key {key.value!r} comes twice. Keep one of them"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value)
        return node


def _float(loader: _Loader, node: Any) -> float:
    numerator, _, denominator = re.sub(r"\.(?=[iInN])", "", node.value).partition("/")
    if float(denominator or 1) == 0:
        problem = f"{node.value} divides by zero. Write inf for no bound"
        raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
    return float(numerator) / float(denominator or 1)


for _kind, _pattern in _PLAIN_SCALARS.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(rf"(?:{_pattern})\Z"), None)
_Loader.add_constructor(_TAG + "int", lambda loader, node: int(node.value))
_Loader.add_constructor(_TAG + "float", _float)


def parse_yaml(text: str, source: str) -> Any:
    """The data in `text`. Errors name `source` and the line."""
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # As pasted from a web page.
    try:
        documents = [data for data in yaml.load_all(text, _Loader) if data is not None]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f", line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        cause = ", ".join(filter(None, [error.context, error.problem]))
        fix = " Use spaces, not tabs." if r"'\t'" in cause else ""
        fix += " Remove the Markdown fence." if "'`'" in cause else ""
        raise SpecificationError(f"{source}{place}: {cause}.{fix}") from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        cause = str(error).splitlines()[0]
        raise SpecificationError(f"{source} is not YAML text: {cause}.") from error
    if len(documents) > 1:
        raise SpecificationError(f"{source} holds several documents, parted by '---'. Keep one.")
    return documents[0] if documents else None


def encoding_of(content: bytes) -> str:
    """The encoding that the byte-order mark names, or else UTF-8."""
    return next(
        (name for mark, name in _ENCODINGS.items() if content.startswith(mark)), "utf-8-sig"
    )


def read_yaml(path: Path) -> Any:
    """The data in a file, in UTF-8 or in the encoding that its byte-order mark names."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise SpecificationError(f"Cannot read {path}: {error.strerror}.") from error
    # Bytes of a legacy code page do no harm in a comment. Elsewhere we would have to guess.
    data = parse_yaml(content.decode(encoding_of(content), errors="replace"), str(path))
    if garbled := re.search(r"[^\s']*\ufffd[^\s']*", repr(data)):
        raise SpecificationError(f"{path} is not UTF-8 in {garbled[0]!r}. Save it as UTF-8.")
    return data
