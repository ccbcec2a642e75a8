"""A model that is only asked for JSON may put its thoughts, a code fence or a sentence around it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import msgspec

from tollhouse.wire.jsontext import nests_deeper

_MAX_DEPTH = 32
_MOST_SPANS = 200
_MOST_STRAYS = 10  # each costs a pass over the rest of the text
_THOUGHTS = re.compile(r".*?</think(?:ing)?>", re.DOTALL)
_FENCED = re.compile(r"```(?:json)?(.*)```", re.DOTALL | re.IGNORECASE)
_OPENING = re.compile(r"[{\[]")
_LIKE_JSON = re.compile(r"""[{\[]\s*["'{]|\{\s*\w+\s*:""")
_TOKEN = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|[{}\[\]]')


def json_values(raw: str) -> list[Any]:
    """The different values that could be the answer, the longest first. A part of a broken value is none."""
    said = raw[thoughts.end() :] if (thoughts := _THOUGHTS.match(raw)) else raw
    fenced = _FENCED.search(said)
    for whole in (raw, said, fenced[1] if fenced else ""):
        if values := _decoded(whole):
            return values
    values = []
    for span in sorted(islice(_spans(said), _MOST_SPANS), key=len, reverse=True):
        values += [value for value in _decoded(span) if value not in values]
    return values


def _decoded(text: str) -> list[Any]:
    with suppress(ValueError, RecursionError):
        if not nests_deeper(value := msgspec.json.decode(text), _MAX_DEPTH):
            return [value]
    return []


def _spans(text: str) -> Iterator[str]:
    """What stands in the outermost pairs of brackets, apart from stray ones of the prose."""
    position, strays = 0, 0
    while strays < _MOST_STRAYS and (opening := _OPENING.search(text, position)):
        start = opening.start()
        end, is_json = _closing(text, start), _LIKE_JSON.match(text, start)
        if end and (is_json or opening[0] == "[" or "{" not in text[start + 1 : end]):
            yield text[start:end]
            position = end
        elif is_json:
            return
        else:
            position, strays = start + 1, strays + 1


def _closing(text: str, start: int) -> int | None:
    depth = 0
    for token in _TOKEN.finditer(text, start):
        depth += (token[0] in "{[") - (token[0] in "}]")
        if not depth:
            return token.end()
    return None
