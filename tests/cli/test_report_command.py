import torchnodev as nv
from tests.paths import STORED


def test_report_shows_a_result(run):
    result = nv.load(path := STORED / "result_version_1.json")
    status = {"SAFE": 0, "FALSIFIED": 3, "UNKNOWN": 4}[result.verdict]
    assert run("report", path)[:2] == (status, f"{result}\n")
    assert "for reports" in run("report --csv rows.csv", path)[2]
