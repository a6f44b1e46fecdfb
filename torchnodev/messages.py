"""Phrases that error messages share."""

from collections.abc import Iterable
from difflib import get_close_matches


def describe(error: BaseException, *, in_full: bool = False) -> str:
    """An exception in one line: its type, and its message's first line or all of them."""
    text = " ".join(str(error).split()) if in_full else str(error).strip().partition("\n")[0]
    text = text.rstrip(".")
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def suggestion(word: object, choices: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence that names the choice nearest to `word`, if any is as alike as `cutoff`."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    matches = get_close_matches(str(word).lower(), by_lower_case, n=1, cutoff=cutoff)
    return f" Did you mean {by_lower_case[matches[0]]!r}?" if matches else ""
