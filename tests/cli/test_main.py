import inspect
import json
import math
import re
import subprocess
import sys
import time

import pytest

import torchnodev as nv
from torchnodev.cli.main import main
from torchnodev.version import installed_version

NO_WEIGHTS = ["--weights", "null"]


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.mark.parametrize("words", [[], ["verify"], ["reach"], ["evaluate"]])
def test_help_lists_the_configs_and_does_not_import_torch(words):
    command = [sys.executable, "-X", "importtime", "-m", "torchnodev", *words, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert ("cnode_s" if words == ["evaluate"] else "spiral_nonlinear") in done.stdout
    assert "torchnodev.cli.main" in imported
    assert "torch" not in imported


def test_verify_prints_saves_and_plots(run, tmp_path):
    status, out, _ = run("verify", "spiral_nonlinear", "--save", "r.json", "--plot", "r.png")
    assert (status, out.split()[0]) == (0, "SAFE")
    assert nv.load("r.json").guarantee == "proved"
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "status", "verdict"),
    [
        (["spiral_unsafe"], 3, "FALSIFIED"),
        (["--inputs.radius", "1e-3", "spiral_unsafe"], 0, "SAFE"),
        (["spiral_wide", "--max-iterations=1"], 4, "UNKNOWN"),
    ],
)
def test_the_exit_status_is_the_verdict(run, words, status, verdict):
    found, out, _ = run("verify", *words, "--json")
    assert (found, strict_json(out)["verdict"]) == (status, verdict)


@pytest.mark.parametrize("command", ["verify", "reach"])
def test_what_the_model_prints_stays_out_of_the_json(run, user_config, command):
    status, out, err = run(command, user_config, "--json")
    assert status == 0
    assert strict_json(out)
    assert all(text in err for text in ("importing", "called\n", "compiled code"))


def test_reach_encloses_a_known_flow(run, user_config, tmp_path):
    flags = ["--model.init_args.field", "my_field.decay", *NO_WEIGHTS, "--inputs.radius", "1"]
    status, out, _ = run("reach", user_config, *flags, "--plot", "e.svg")
    saved = strict_json(run("reach", user_config, *flags, "--json")[1])
    _, lower, upper = map(float, out.splitlines()[1].split())
    assert status == 0
    assert lower <= saved["lower"][0] <= 1 / math.e < 3 / math.e <= saved["upper"][0] <= upper
    assert upper - lower == pytest.approx(2 / math.e)
    assert "<svg" in (tmp_path / "e.svg").read_text()


def test_reach_past_a_blow_up(run, user_config):
    flags = ["--model.init_args.field", "my_field.square", *NO_WEIGHTS, "--plot", "e.png"]
    status, out, _ = run("reach", user_config, *flags, "--json")
    assert (status, strict_json(out)["upper"][0]) == (4, "inf")


def test_a_closed_pipe_loses_neither_the_file_nor_the_status(tmp_path):
    command = [sys.executable, "-m", "torchnodev", "verify", "spiral_unsafe", "--save", "r.json"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 3
    assert nv.load(tmp_path / "r.json").verdict == "FALSIFIED"


def test_a_model_that_exits_does_not_pass_for_safe(run, user_config):
    status, out, _ = run("verify", user_config, "--model", "my_field.quits", *NO_WEIGHTS)
    assert (status, out) == (2, "")


ALWAYS = "verify", "spiral_nonlinear", "--property", "{always: {inside: {upper: 1}}}"


def test_a_state_and_a_margin_are_drawn_against_time(run, tmp_path):
    assert run(*ALWAYS, "--save", "r.json", "--plot", "s.svg", "--state", "1")[0] == 3
    assert run("report", "r.json", "--plot", "m.svg", "--margin", "0")[0] == 3
    assert "state[1]" in (tmp_path / "s.svg").read_text()
    assert "margin[0]" in (tmp_path / "m.svg").read_text()


def test_a_wrong_choice_of_state_is_refused_before_the_run(run):
    for flags, cause in (
        (["--state", "0"], "Add --plot"),
        (["--plot", "p.png", "--state", "2"], "0 to 1"),
    ):
        status, out, error = run(*ALWAYS, *flags)
        assert (status, out) == (2, "") and cause in error


def test_the_command_line_resumes(tmp_path):
    path = str(tmp_path / "run.json")
    assert main(["verify", "spiral_tight", "--max-iterations", "2", "--save", path]) == 4
    assert main(["verify", "spiral_tight", "--resume", path, "--save", path, "--workers", "1"]) == 0
    assert main(["verify", "spiral_tight", "--resume", path]) == 2


def test_reprove_takes_no_cell_on_trust(run, tmp_path):
    (tmp_path / "c.yaml").write_text(
        "model: parabola.model\ninputs: {lower: [-3, -3], upper: [3, 3]}\nmethod: interval\n"
        "property: {inside: {lower: -1}}\n"
    )
    (tmp_path / "parabola.py").write_text("def model(x):\n    return x * x - x\n")
    command = "verify c.yaml --json"
    assert run(f"{command} --max_iterations 4 --save open.json")[0] == 4
    assert run(f"{command} --reprove")[0] == 2
    assert json.loads(run(f"{command} --resume open.json")[1])["trusted_cells"] > 0
    status, out, _ = run(f"{command} --resume open.json --reprove")
    assert status == 0 and json.loads(out)["trusted_cells"] == 0


@pytest.mark.parametrize(
    ("flags", "check"), [("", True), ("--check", True), ("--check false", False)]
)
def test_check_goes_to_reach(run, monkeypatch, flags, check):
    seen = {}
    monkeypatch.setattr(nv, "reach", lambda model, box, **options: seen.update(options) or box)
    assert run(f"reach spiral_linear {flags}")[0] == 0 and seen["check"] is check


def test_tolerance_and_timeout_go_to_reach(run):
    def width(flags):
        return strict_json(run(f"reach spiral_nonlinear --json {flags}")[1])["mean_width"]

    assert width("--tolerance 0.001") < 0.995 * width("")
    status, _, err = run("reach spiral_nonlinear --timeout 0")
    assert status == 4 and "Warning: The time limit of 0 s" in err
    assert run("reach fpa --tolerance 0")[0] == run("verify fpa --tolerance 0.1")[0] == 2


def test_resume_saves_back_to_its_file_unless_another_is_named(run):
    status, _, err = run("verify spiral_tight --max_iterations 1 --save a.json")
    assert status == 4 and "--resume a.json" in err
    run("verify spiral_tight --max_iterations 1 --resume a.json --save b.json")
    assert nv.load("a.json").stats.iterations < nv.load("b.json").stats.iterations
    assert run("verify spiral_tight --resume a.json")[0] == 0
    certificate = nv.load("a.json").to_data()
    assert run("verify spiral_tight --resume a.json --reprove --max_iterations 1")[0] == 4
    assert certificate["verdict"] == "SAFE" and nv.load("a.json").to_data() == certificate


def test_sigterm_ends_the_process_with_its_work_saved(tmp_path):
    (tmp_path / "parabola.py").write_text("def model(x):\n    return x * x - x\n")
    # Interval bounds never prove this, since the least value is the limit itself.
    (tmp_path / "c.yaml").write_text(
        "model: parabola.model\ninputs: {lower: [-3, -3], upper: [3, 3]}\nmethod: interval\n"
        "property: {inside: {lower: -0.25}}\nmax_iterations: 1000000\ntimeout: 120\n"
    )
    command = [sys.executable, "-m", "torchnodev", "verify", "c.yaml", "--save", "r.json", "--json"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (tmp_path / "r.json").exists():
            time.sleep(0.05)
        process.terminate()
        printed = strict_json(process.stdout.read())
    assert process.returncode == 143 and "interrupted" in printed["reason"]
    assert nv.load(tmp_path / "r.json").to_data() == printed


@pytest.mark.parametrize(("method", "guarantee"), [("auto", "proved"), ("ctmm", "numerical")])
def test_a_saved_enclosure_opens_and_holds_its_samples(run, tmp_path, method, guarantee):
    status, out, _ = run(f"reach spiral_linear --method {method} --save e.json --json")
    saved = nv.load("e.json")
    assert isinstance(saved, nv.Interval) and saved.guarantee == guarantee
    assert saved.lower.tolist() == strict_json(out)["lower"]
    assert ((saved.lower - 1e-5 <= saved.samples) & (saved.samples <= saved.upper + 1e-5)).all()
    assert len(saved.samples) > 100 and (saved.samples.std(0) > 0.05).all()
    assert run("report e.json --json --plot e.svg")[:2] == (status, out)
    assert "sampled outputs" in (tmp_path / "e.svg").read_text()
    assert run("verify spiral_linear --resume e.json")[0] == run("report e.json --csv c")[0] == 2


def test_the_phase_plane_is_drawn_or_refused_before_the_run(run, tmp_path):
    assert run(*ALWAYS, "--plot", "p.svg", "--phase")[0] == 3
    assert "Phase plane" in (tmp_path / "p.svg").read_text()
    assert run("verify spiral_nonlinear --plot p.svg --phase")[:2] == (2, "")
    assert run(*ALWAYS, "--plot", "p.svg", "--phase", "--state", "0")[:2] == (2, "")


def test_the_version(run):
    assert run("--version")[:2] == (0, f"torchnodev {installed_version()}\n")


@pytest.mark.parametrize("command", ["verify", "reach", "evaluate"])
def test_the_help_gives_the_true_defaults(capsys, command):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    entries = re.findall(r"^  --(\w+)(.*(?:\n   .*)*)", capsys.readouterr().out, re.M)
    parameters = inspect.signature(getattr(nv, command)).parameters
    assert len(entries) > 10
    for name, text in ((name, " ".join(text.split())) for name, text in entries):
        assert "(default: " in text or "(required)" in text
        default = parameters[name].default if name in parameters else None
        if isinstance(default, str | int | float) and default not in (False, math.inf):
            assert f"(default: {str(default).lower()})" in text
