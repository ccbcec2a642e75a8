"""An exchange without a server."""

import json
from itertools import pairwise

from tests.rig.replies import CHAT, CONVERSE, GEMINI, MESSAGES, RESPONSES
from tollhouse.providers.profiles import profile_for
from tollhouse.wire.calls import read_call
from tollhouse.wire.contract import Format, Operation, Target
from tollhouse.wire.exchanges import open_exchange

FORMAT = dict(zip((CHAT, RESPONSES, MESSAGES, GEMINI, CONVERSE), Format, strict=True))
USUAL = {
    CHAT: "openai/gpt-5.2",
    RESPONSES: "openai/gpt-5.2",
    MESSAGES: "anthropic/claude-sonnet-4-6",
    GEMINI: "google/gemini-3.5-flash",
    CONVERSE: "bedrock/us.anthropic.claude-sonnet-4-6",
}


def call_of(door, body, headers=None, operation=Operation.GENERATE):
    return read_call(
        FORMAT[door], operation, body if isinstance(body, bytes) else json.dumps(body).encode(), headers or {}
    )


def target_of(form, model=None, settings=None, **fields):
    kind, _, name = (model or USUAL[form]).partition("/")
    return Target(kind, FORMAT[form], name, profile_for(kind, name), settings or {}, **fields)


def exchange_of(door, form, body, model=None, headers=None, **fields):
    return open_exchange(call_of(door, body, headers), target_of(form, model, **fields))


def sent_to(*arguments, **fields):
    """The provider's request, and the warnings."""
    exchange = exchange_of(*arguments, **fields)
    return json.loads(exchange.bodies[0]), "; ".join(exchange.warnings)


def cut(data, positions):
    edges = sorted({0, len(data), *(position % (len(data) + 1) for position in positions)})
    return [data[start:end] for start, end in pairwise(edges)]
