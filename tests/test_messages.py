from torchnodev.messages import describe, suggestion


def test_an_error_is_described_in_one_line():
    error = ValueError("No fit.\n\tIt is too wide.")
    assert describe(error) == "ValueError: No fit"
    assert describe(error, in_full=True) == "ValueError: No fit. It is too wide"
    assert describe(MemoryError()) == describe(MemoryError(), in_full=True) == "MemoryError"


def test_only_a_near_choice_is_suggested_whatever_its_case():
    assert suggestion("CROWN", ["ctmm", "crown"]) == " Did you mean 'crown'?"
    assert suggestion("magic", ["ctmm", "crown"]) == ""
