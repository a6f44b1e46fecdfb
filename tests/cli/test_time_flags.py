ALWAYS = "verify", "spiral_nonlinear", "--property", "{always: {inside: {upper: 1}}}"


def test_a_state_and_a_margin_are_drawn_against_time(run, tmp_path):
    assert run(*ALWAYS, "--save", "r.json", "--plot", "s.svg", "--state", "1")[0] == 3
    assert run("report", "r.json", "--plot", "m.svg", "--margin", "0")[0] == 3
    assert "state[1]" in (tmp_path / "s.svg").read_text()
    assert "margin[0]" in (tmp_path / "m.svg").read_text()


def test_a_wrong_choice_is_refused_before_the_run(run):
    for flags, cause in (
        (["--state", "0"], "Add --plot"),
        (["--plot", "p.png", "--state", "2"], "0 to 1"),
    ):
        status, out, error = run(*ALWAYS, *flags)
        assert (status, out) == (2, "") and cause in error
