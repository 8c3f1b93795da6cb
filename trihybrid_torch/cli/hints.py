"""Answers to a mistyped name."""

import difflib
from collections.abc import Iterable

MOST_LISTED = 12


def nearest(word: str, known: Iterable[str], prefix: str = "") -> str:
    """A sentence or two that offer the nearest of the `known` names, and all if they are few.

    `prefix` is written before each name, but does not count as a likeness.
    """
    names = sorted(known)
    close = (
        [name for name in names if name.lower().endswith(f".{word.lower()}")]
        or difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.7)
        or [name for name in names if word and name.startswith(word.lower())]
        or difflib.get_close_matches(word.lower(), names, n=1)
    )
    sentences = [f"Did you mean '{prefix}{close[0]}'?"] if close else []
    if 0 < len(names) <= MOST_LISTED:
        sentences.append(f"Choose from: {', '.join(prefix + name for name in names)}.")
    return " ".join(sentences) or "--cfg lists them all."
