import csv
import json

import pytest
from matplotlib import pyplot

import torchnodev as nv
from tests.paths import STORED

# The identity on four points at eps 0.1: robust, misclassified, attacked and robust.
VERSION_1 = STORED / "report_version_1.json"


def test_version_1_opens_and_is_saved_as_it_was(tmp_path):
    report = nv.load(VERSION_1)
    assert report.verdicts == ["SAFE", "FALSIFIED", "FALSIFIED", "SAFE"]
    assert (report.correct, report.certified, report.falsified, report.unknown) == (3, 2, 2, 0)
    assert "1 misclassified, 1 attacked" in str(report)
    report.save(tmp_path / "again.json")
    assert nv.load(tmp_path / "again.json").to_data() == report.to_data()


def test_version_2_opens_and_names_its_model(tmp_path):
    report = nv.load(STORED / "report_version_2.json")
    assert report.verdicts == nv.load(VERSION_1).verdicts
    assert "Linear, weights abababababab from linear.pt" in str(report)
    assert "method auto: zonotope" in str(report) and "TorchNODEV 0.1.0" in str(report)
    report.save(tmp_path / "again.json")
    assert nv.load(tmp_path / "again.json").to_data() == report.to_data()


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data["samples"]["label"].pop(),
        lambda data: data["samples"].pop("outcome"),
        lambda data: data.update(guarantee=None),
        lambda data: data["counterexamples"][0].update(sample=9),
    ],
)
def test_damage_is_refused(tmp_path, damage):
    data = json.loads(VERSION_1.read_text())
    damage(data)
    (tmp_path / "bad.json").write_text(json.dumps(data))
    with pytest.raises(nv.SpecificationError, match="damaged"):
        nv.load(tmp_path / "bad.json")


def test_the_table(tmp_path):
    nv.load(VERSION_1).save_csv(tmp_path / "rows.csv")
    rows = list(csv.DictReader((tmp_path / "rows.csv").read_text().splitlines()))
    assert [row["outcome"] for row in rows[:3]] == ["certified", "misclassified", "attacked"]
    assert [row["prediction"] for row in rows] == ["0", "1", "0", "1"]
    assert float(rows[0]["margin"]) == pytest.approx(0.6)


def test_the_pictures():
    report = nv.load(VERSION_1)
    lines = {line.get_label(): line.get_ydata()[0] for line in report.plot().lines}
    assert lines == {"unperturbed": 0.75, "under attack": 0.5, "certified": 0.5}
    titles = [axes.get_title() for axes in report.plot_counterexamples().flat]
    assert titles == ["sample 2: class 0", "taken for 1", "±0.1"]


def test_the_pictures_take_axes():
    report, (_, single), (_, grid) = nv.load(VERSION_1), pyplot.subplots(), pyplot.subplots(3, 2)
    assert report.plot(report, ax=single) is single and len(single.lines[0].get_xdata()) == 2
    assert (report.plot_counterexamples(ax=grid) == grid).all()
    assert [len(axes.lines) for axes in grid[0]] == [1, 0]
