import json
from math import inf, nan

import pytest
import torch

from tests.paths import STORED
from torchnodev import Interval, SpecificationError, Verdict, load
from torchnodev.properties.base import Property
from torchnodev.results.provenance import ModelDescription

VERSION_1 = STORED / "result_version_1.json"
SINCE_VERSION_2 = {
    "model": ModelDescription("Spiral", "ab" * 32, "runs/spiral.ckpt", "cd" * 32),
    "decided_by": "zonotope",
    "trusted_cells": 1,
    "torchnodev_version": "0.1.0",
}


def assert_same(loaded, result):
    for name, value in vars(result).items():
        other = getattr(loaded, name)
        if isinstance(value, Interval):
            value, other = (value.lower, value.upper), (other.lower, other.upper)
        elif isinstance(value, Property):
            value, other = value.margins(2), other.margins(2)
        elif not isinstance(value, torch.Tensor):
            assert other == value and type(other) is type(value), name
            continue
        torch.testing.assert_close(other, value, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        SINCE_VERSION_2,
        {"verdict": Verdict.SAFE, "guarantee": "proved", "witness": None, "trajectory": None},
        {"margin": -inf, "cells": Interval(torch.empty(0, 2), torch.empty(0, 2))},
        {"margin": None, "enclosure": None, "samples": torch.tensor([[nan, -inf]])},
        {"witness": torch.tensor([[1.8, 0.1]], dtype=torch.bfloat16)},
    ],
)
def test_results_round_trip_exactly(make_result, tmp_path, changes):
    result, path = make_result(**changes), tmp_path / "result.json"
    result.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    assert_same(load(str(path)), result)


def test_a_stored_file_of_version_1_opens(make_result):
    assert_same(load(VERSION_1), make_result())


def test_a_stored_file_of_version_2_opens(make_result):
    assert_same(load(STORED / "result_version_2.json"), make_result(**SINCE_VERSION_2))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: b"", "truncated"),
        (lambda text: b"\x89PNG\r\n", "not a TorchNODEV file"),
        (lambda text: b'{"version": 1}', "not a TorchNODEV file"),
        (lambda text: b"[1]", "not a TorchNODEV file"),
        (lambda text: text.replace(b'"version": 1', b'"version": 3'), "newer.*Upgrade"),
        (lambda text: text.replace(b'"result"', b'"other"'), "kind 'other'"),
        (lambda text: text.replace(b'"stats"', b'"other"'), "'stats' is missing"),
        (lambda text: text.replace(b'"FALSIFIED"', b'"SAFE"'), "damaged.*guarantee"),
        (lambda text: text.replace(b'"shape": [2]', b'"shape": [3]'), "damaged"),
    ],
)
def test_bad_files_are_refused(tmp_path, damage, message):
    path = tmp_path / "result.json"
    path.write_bytes(damage(VERSION_1.read_bytes()))
    with pytest.raises(SpecificationError, match=message):
        load(path)


def test_bad_paths_are_refused(make_result, tmp_path):
    with pytest.raises(SpecificationError, match=r"Cannot read .*absent"):
        load(tmp_path / "absent.json")
    with pytest.raises(SpecificationError, match="folder does not exist"):
        make_result().save(tmp_path / "absent" / "result.json")
    with pytest.raises(SpecificationError, match="Cannot write"):
        make_result().save(tmp_path)


def test_a_stored_enclosure_opens_and_is_saved_as_it_was(tmp_path):
    enclosure = load(stored := STORED / "enclosure_version_2.json")
    assert (enclosure.lower.tolist(), enclosure.upper.tolist()) == ([0, -inf], [1, 2])
    assert enclosure.samples.tolist() == [[0.5, 1]] and enclosure.guarantee == "proved"
    enclosure.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == stored.read_text()
    assert "unbounded" in enclosure.plot()[1].texts[0].get_text()
