"""Finds what a mistyped name was meant to be. difflib would take seconds on names that a tenant can choose."""

from collections.abc import Iterable
from itertools import pairwise

_COMPARED_LENGTH = 64
_LEAST_LIKENESS = 0.6


def most_alike(name: str, known: Iterable[str]) -> list[str]:
    """Best first. A known name is also compared without the prefix before its slash."""
    wanted = _pairs(name)

    def likeness(candidate: str) -> float:
        spellings = map(_pairs, (candidate, candidate.partition("/")[2]))
        return max(2 * len(wanted & pairs) / (len(wanted) + len(pairs)) for pairs in spellings)

    scores = {candidate: likeness(candidate) for candidate in known}
    return sorted((c for c, score in scores.items() if score >= _LEAST_LIKENESS), key=lambda c: -scores[c])


def _pairs(name: str) -> set[tuple[str, str]]:
    padded = f" {name[:_COMPARED_LENGTH].lower()} "
    return set(pairwise(padded))
