import codecs
import math

import pytest

from torchnodev import SpecificationError
from torchnodev.cli.config.text import parse_yaml, read_yaml


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-4", 1e-4),
        ("1E3", 1000.0),
        ("2/255", 2 / 255),
        ("-1 / 4", -0.25),
        ("-.5", -0.5),
        ("010", 10),
        ("1_000", 1000),
        ("-inf", -math.inf),
        (".inf", math.inf),
        ("1:30", "1:30"),
        ("0,2", "0,2"),
        ("2024-01-02", "2024-01-02"),
        ("'1e-4'", "1e-4"),
        ("false", False),
        ("null", None),
    ],
)
def test_scalars(text, value):
    found = parse_yaml(f"key: {text}", "text")["key"]
    assert (found, type(found)) == (value, type(value))


def test_a_merged_key_may_be_given_again():
    assert parse_yaml("a: &a {x: 1, y: 2}\nb: {<<: *a, x: 3}", "text")["b"] == {"x": 3, "y": 2}


@pytest.mark.parametrize(
    "content",
    [
        *("a: é\r\nb: 1\r\n".encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-32")),
        codecs.BOM_UTF16_BE + "a: é\nb: 1".encode("utf-16-be"),
        "a:\xa0é\nb:\xa01".encode(),
        "---\na: é\rb: 1\n---\n".encode(),
        "# Müller\n".encode("cp1252") + "a: é\nb: 1".encode(),
    ],
)
def test_files_as_editors_save_them(tmp_path, content):
    (tmp_path / "c.yaml").write_bytes(content)
    assert read_yaml(tmp_path / "c.yaml") == {"a": "é", "b": 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a:\n  b: 1\n  b: 2", "line 3.*'b' comes twice"),
        (b"a: [1, 2\nb: 1", "line 2"),
        (b"a:\n\tb: 1", "not tabs"),
        (b"```yaml\na: 1\n```", "Remove the Markdown fence"),
        (b"a: 1/0", "divides by zero"),
        (b"a: 1\n---\na: 2", "several documents"),
        (b"a: caf\xe9.pt", "Save it as UTF-8"),
        (b"\x00\x01\x02", "not YAML text"),
        (b"a: !!python/name:math.pi ''", "constructor"),
    ],
)
def test_refusals(tmp_path, content, message):
    (tmp_path / "c.yaml").write_bytes(content)
    with pytest.raises(SpecificationError, match=message):
        read_yaml(tmp_path / "c.yaml")
