import runpy

from tests.paths import ROOT


def test_the_latent_ode_is_trained_and_certified():
    main = runpy.run_path(str(ROOT / "examples" / "latent_ode.py"))["main"]
    report = main(["--steps", "50", "--series", "3", "--tolerance", "0.6"])
    assert (report.semantics, report.guarantee, report.unknown) == ("flow", "proved", 0)
    assert report.tolerance == 0.6 and report.certified >= 1
