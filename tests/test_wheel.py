"""The wheel holds what an installed copy needs besides code."""

from pathlib import Path
from zipfile import ZipFile

import pytest

from tests.paths import ROOT


def test_the_wheel_ships_types_configs_and_weights(tmp_path, monkeypatch):
    backend = pytest.importorskip("hatchling.build")
    monkeypatch.chdir(ROOT)
    with ZipFile(tmp_path / backend.build_wheel(str(tmp_path))) as wheel:
        shipped = set(wheel.namelist())
    configs = [f"torchnodev/{p.as_posix()}" for p in Path("configs").rglob("*.*")]
    weights = [p.as_posix() for p in Path("torchnodev").rglob("*.safetensors")]
    assert configs and weights
    others = "torchnodev/py.typed", "torchnodev/benchmarks/coefficients.json"
    assert {*configs, *weights, *others} - shipped == set()
