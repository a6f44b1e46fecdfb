"""What a notebook shows."""

from fractions import Fraction
from xml.etree import ElementTree

import pytest
import torch

import torchnodev as nv
from tests.paths import STORED


def parsed(value):
    return ElementTree.fromstring(value._repr_html_().replace("<br>", "<br/>"))


def rows(value):
    return [[cell.text for cell in row] for row in parsed(value).iter("tr")]


@pytest.mark.parametrize("name", ["result_version_2.json", "report_version_2.json"])
def test_it_says_what_print_says_with_all_text_escaped(name):
    value = nv.load(STORED / name)
    value.warnings = ("<b>x < y & z</b>",)
    assert parsed(value).find("p/strong").text == str(value).splitlines()[0]
    assert rows(value)[-1] == ["warning", "<b>x < y & z</b>"]
    assert all(f"{label:<9} {text}" in str(value) for label, text in rows(value))
    value.warnings = ("long " * 10_000,) * 10_000
    assert len(value._repr_html_()) < 20_000


def test_an_interval_is_rounded_outwards():
    _, (_, lower, upper), unbounded = rows(nv.Interval([2 / 3, 0], [2 / 3, torch.inf]))
    assert Fraction(lower) < Fraction(2, 3) < Fraction(upper)
    assert unbounded == ["1", "0", "inf"]


@pytest.mark.parametrize(("shape", "shown"), [((), 1), ((0, 2), 0), ((64, 3, 32, 32), 10)])
def test_an_interval_of_any_shape_is_short(shape, shown):
    interval = nv.Interval.around(torch.zeros(shape, requires_grad=True), 1)
    assert len(rows(interval)) == 1 + shown
    assert ("196,608 entries" in interval._repr_html_()) == (shown == 10)
