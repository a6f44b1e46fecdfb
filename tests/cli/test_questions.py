import json
from pathlib import Path

import numpy as np

import torchnodev as nv

MODEL = "model: {class_path: torch.nn.Identity}\n"
DISTANCE = """
model: {class_path: torch.nn.PairwiseDistance, init_args: {p: 1, eps: 0}}
inputs:
  - {centre: [[0, 0]], radius: 0.5, norm: 1}
  - {value: [[1.0, 1.0]]}
property: {inside: {upper: 2.6}}
"""


def test_a_ball_in_a_config(run):
    rest = "inputs: {centre: [0, 0], radius: 1}\nproperty: {half_spaces: {A: [[1, 1]], b: [1.5]}}"
    Path("ball.yaml").write_text(MODEL + rest)
    assert run("verify ball.yaml")[0] == 3
    assert "L2 ball of radius 1" in run("verify ball.yaml --inputs.norm 2 --save ball.json")[1]
    assert run("report ball.json")[0] == 0
    assert run("reach ball.yaml --inputs.norm 1 --save bounds.json")[0] == 0
    assert nv.load("bounds.json").given_inputs.p == 1
    assert "must be 1, 2 or inf" in run("verify ball.yaml --inputs.norm 3")[2]


def test_several_inputs_in_a_config(run):
    Path("pair.yaml").write_text(DISTANCE)
    assert run("verify pair.yaml")[0] == 0
    status, printed, _ = run("verify pair.yaml --inputs.0.norm 2 --json")
    assert status == 3 and json.loads(printed)["witness"][1] == [[1, 1]]
    assert run("reach pair.yaml --plot pair.png")[0] == 0


def test_a_regression_in_a_config(run):
    np.savez("series.npz", x=[[0.5, 0.5], [0.25, 0.25]], y=[[0.5, 0.5], [0.25, 0.375]])
    Path("series.yaml").write_text(MODEL + "data: series.npz\neps: 0.1\nnorm: 2\ntolerance: 0.2")
    status, printed, _ = run("evaluate series.yaml --json --save run.json --csv run.csv")
    assert status == 0 and json.loads(printed)["verdicts"] == ["SAFE", "FALSIFIED"]
    assert "another norm" in run("evaluate series.yaml --resume run.json --norm inf")[2]
