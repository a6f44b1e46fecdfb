import json
from dataclasses import fields
from math import inf

from torchnodev import Result, Verdict


def test_only_safe_is_true(make_result):
    assert [bool(make_result(verdict=verdict)) for verdict in Verdict] == [True, False, False]
    assert make_result().verdict == "FALSIFIED"


def test_the_summary_states_the_guarantee(make_result):
    assert str(make_result(verdict=Verdict.SAFE, guarantee="proved")).startswith("SAFE (proved")
    numerical = str(make_result(verdict=Verdict.SAFE, guarantee="numerical"))
    assert "numerical" in numerical and "proved" not in numerical


def test_the_summary_shows_the_witness_and_warnings(make_result):
    text = str(make_result())
    assert "[1.8, 0.1]" in text and "The solver strays" in text


def test_the_summary_says_what_was_taken_on_trust(make_result):
    assert "trusted" not in str(make_result())
    assert "1 of 1 verified cell, from the resumed result" in str(make_result(trusted_cells=1))


def test_an_unfinished_proof_never_reads_as_whole(make_result):
    text = str(make_result(verdict=Verdict.UNKNOWN, verified_fraction=0.99999))
    assert "99.9% of the box, 1 cell open" in text


def test_data_is_strict_json_under_the_field_names(make_result):
    data = json.loads(json.dumps(make_result(margin=-inf).to_data(), allow_nan=False))
    assert list(data) == [field.name for field in fields(Result)]
    assert data["margin"] == "-inf"
    assert data["enclosure"] == {"lower": ["-inf", 1.4], "upper": [-0.3, "inf"]}
    assert data["stats"]["reach_calls"] == 3
