"""The callbacks under DDP. The test runs this file as the training script."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torchnodev as nv
from tests.paths import ROOT
from tests.training.fitting import Classifier, blobs, both, loaders, trainer


def test_two_processes_count_each_sample_once(tmp_path):
    command, environment = [sys.executable, __file__, tmp_path], os.environ | {"PYTHONPATH": ROOT}
    subprocess.run(command, check=True, timeout=240, cwd=tmp_path, env=environment)
    for rank in (0, 1):
        found = json.loads((tmp_path / f"{rank}.json").read_text())
        assert found["verdicts"] == found["expected"] and len(found["verdicts"]) == 41
        assert found["logged"] == pytest.approx(found["verdicts"].count("SAFE") / 41)
        assert found["safe"] == "SAFE"


if __name__ == "__main__":
    os.environ |= {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    torch.manual_seed(0)
    model, robust, safe = Classifier(), nv.RobustnessCallback(0.2, 100, refine=True), both()[1]
    run = trainer(
        robust, safe, ModelCheckpoint(sys.argv[1]), devices=2, strategy="ddp", max_epochs=6
    )
    run.fit(model, *loaders())
    found = {
        "verdicts": robust.report.verdicts,
        "expected": nv.evaluate(model, blobs(), 0.2).verdicts,
        "logged": run.callback_metrics["certified_accuracy"].item(),
        "safe": safe.result.verdict,
    }
    Path(sys.argv[1], f"{run.global_rank}.json").write_text(json.dumps(found))
    run.strategy.barrier()
