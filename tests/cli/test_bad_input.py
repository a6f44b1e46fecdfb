import pytest


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("verfy fpa", "Did you mean 'verify'"),
        ("verify", "required: config"),
        ("verify spiral_nonliner", "Did you mean 'spiral_nonlinear'"),
        ("verify absent/config.yaml", "no config"),
        ("verify .", "is a folder"),
        ("verify fpa --timout 1", "Did you mean '--timeout'"),
        ("verify fpa --timeout --json", "needs a value"),
        ("verify fpa --timeout -1", "timeout"),
        ("verify fpa --method magic", "magic"),
        ("verify fpa --inputs.radius [1,", "The value of --inputs.radius"),
        ("verify fpa --inputs.radius -1e-3", "negative"),
        ("verify fpa --inputs.centre.1 nan", "NaN"),
        ("verify fpa --inputs null --inputs.lower [1,1] --inputs.upper [0,2]", "above the upper"),
        ("verify fpa --inputs.centre [1,2]", "(2,)"),
        ("verify fpa --property.inside.lower [0,0] --property.inside.upper 1", "5"),
        ("verify fpa --property null", "no property"),
        ("verify fpa --save absent/r.json", "no folder"),
        ("verify fpa --save .", "is a folder"),
        ("verify fpa --plot r.txt", ".png"),
        ("verify fpa --plot r.png --coordinates 0 x", "whole numbers"),
        ("verify fpa --plot r.png --coordinates 0 5", "from 0 to 4"),
        ("reach fpa --plot r.png --coordinates 1 1", "two different"),
    ],
)
def test_bad_input_gets_one_message(run, line, message):
    status, out, err = run(*line.split())
    assert (status, out, err[:7]) == (2, "", "Error: ")
    assert "Traceback" not in err
    assert message in err
