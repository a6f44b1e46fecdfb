"""A seeded part of torch's own operator samples."""

import subprocess
import sys

from tests.paths import ROOT


def test_each_sample_is_enclosed_or_refused():
    command = [sys.executable, "-m", "tests.graph.operations.operator_samples"]
    done = subprocess.run(
        [*command, "--operators", "30", "--samples", "1"],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stdout + done.stderr
