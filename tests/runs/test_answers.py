"""Finding the JSON in what a model said."""

import asyncio

import pytest

from tollhouse.runs.operations import Operation

GOOD, OTHER = '{"comment": "a } and a \\" {", "result": true}', '{"comment": "", "result": false}'


def read(raw):
    return asyncio.run(Operation("check", "validation", "?").read_output(raw, None, ""))


@pytest.mark.parametrize(
    "raw",
    [
        GOOD + "\nNote: see {clause}.",
        "<think>maybe {a} or " + OTHER + "</think>" + GOOD,
        "An open { brace, {}, and [1]: " + GOOD + " }",
        "```json\n" + GOOD + "\n```\nand ```{code}```",
        GOOD + " Again: " + GOOD,
    ],
)
def test_json_is_found_whatever_stands_around_it(raw):
    assert read(raw) == {"comment": 'a } and a " {', "result": True}


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (GOOD + " or " + OTHER, "several"),
        ('{"draft": ' + GOOD + ", oops}", "not JSON"),
        ('{"draft": ' + GOOD, "not JSON"),
        ("<think>" + GOOD + "</think>I cannot say.", "not JSON"),
    ],
)
def test_no_answer_is_guessed(raw, cause):
    with pytest.raises(ValueError, match=cause):
        read(raw)
