"""What reaches the caller, from each format through each door."""

import threading

import pytest

from tests.doors.answers import Answer, events
from tests.doors.gateway import PAIRS, every_door, every_pair, model_at, translated_pairs, whole_and_streamed
from tests.doors.questions import CITY, PATHS, question
from tests.rig import replies
from tests.rig.provider import Reply
from tests.rig.replies import CHAT, CONVERSE, GEMINI, MESSAGES, RESPONSES, Call, Thought, Tokens, answering, streamed

TOOLS = {"weather": CITY, "time": CITY}
OSLO, ROME = Call("weather", {"city": "Oslo"}, "a"), Call("time", {"city": "Rome"}, "b")
BOTH_CALLS = [("weather", {"city": "Oslo"}), ("time", {"city": "Rome"})]


def chunk(delta, finish=None):
    return replies.data({"id": "1", "choices": [{"index": 0, "delta": delta, "finish_reason": finish}]})


def fragment(index, arguments, call_id=None, name=None):
    return chunk({"tool_calls": [{"index": index, "id": call_id, "function": {"name": name, "arguments": arguments}}]})


@every_pair
@whole_and_streamed
def test_reasoning_text_and_calls_arrive_in_order_each_opened_and_closed_once(gateway, door, form, stream):
    gateway.provider.answer(answering(Thought("Hm.", "c2ln"), ["Hel", "lo"], OSLO, ROME))

    answer = gateway.ask(door, form, stream=stream, tools=TOOLS)

    assert answer == Answer("Hello", "Hm.", BOTH_CALLS, "tools", (11, 0, 7))
    assert len(set(answer.call_ids)) == 2


@every_pair
@whole_and_streamed
def test_a_call_alone_with_no_arguments_finishes_as_a_tool_call(gateway, door, form, stream):
    gateway.provider.answer(answering(Call("time")))

    assert gateway.ask(door, form, stream=stream, tools=TOOLS) == Answer("", "", [("time", {})], "tools", (11, 0, 7))


@every_pair
@whole_and_streamed
@pytest.mark.parametrize("finish", ["length", "filter"])
def test_an_answer_that_was_cut_off_says_why(gateway, door, form, stream, finish):
    gateway.provider.answer(answering("Once", finish=finish))

    answer = gateway.ask(door, form, stream=stream)

    assert (answer.text, answer.finish) == ("Once", finish)


@pytest.mark.parametrize("door", [MESSAGES, RESPONSES])
@pytest.mark.parametrize(
    "calls",
    [
        [fragment(0, OSLO.text, "a", "weather"), fragment(1, ROME.text, "b", "time")],
        [fragment(0, OSLO.text, "a", "weather"), fragment(0, ROME.text, "b", "time")],
        [fragment(None, OSLO.text, "a", "weather"), fragment(None, ROME.text, "b", "time")],
        [fragment(3, OSLO.text, None, "weather"), fragment(7, ROME.text, None, "time")],
        [
            *(fragment(0, '{"city":', "a", "weather"), fragment(1, '{"city":', "b", "time")),
            *(fragment(0, '"Oslo"}'), fragment(1, '"Rome"}')),
        ],
        [
            fragment(0, '{"city":', "a", "weather"),
            fragment(0, '"Oslo"}', "a2", "weather"),
            fragment(1, ROME.text, "b", "time"),
        ],
        [fragment(0, '{"city":', "a"), fragment(0, '"Oslo"}', None, "weather"), fragment(1, ROME.text, "b", "time")],
    ],
    ids=[
        "whole",
        "one index",
        "no index",
        "odd indexes and no ids",
        "interleaved",
        "an id a fragment",
        "name comes late",
    ],
)
def test_calls_are_told_apart_however_a_chat_server_streams_them(gateway, door, calls):
    opening = [chunk({"reasoning": "Hm."}), chunk({"content": "Hel"}), chunk({"content": "lo"})]
    gateway.provider.answer(Reply([*opening, *calls, chunk({}, "stop")]))

    answer = gateway.ask(door, "local", stream=True, tools=TOOLS)

    assert (answer.reasoning, answer.text, answer.calls, answer.finish) == ("Hm.", "Hello", BOTH_CALLS, "tools")


@every_pair
def test_characters_cut_at_every_byte_arrive_whole(gateway, door, form):
    stream = b"".join(replies.stream(form, "é語🙂", Call("weather", {"city": "é語🙂"})))
    gateway.provider.answer(streamed(form, [bytes([byte]) for byte in stream]))

    answer = gateway.ask(door, form, stream=True, tools=TOOLS)

    assert (answer.text, answer.calls) == ("é語🙂", [("weather", {"city": "é語🙂"})])


@pytest.mark.parametrize(("door", "form"), [pair for pair in PAIRS if pair[1] != CONVERSE])
@pytest.mark.parametrize("line_end", [b"\r\n", b"\r"])
def test_every_legal_framing_of_events_reads_the_same(gateway, door, form, line_end):
    plain = [event.replace(b"\r", b"") for event in replies.stream(form, ["Hel", "lo"])]
    odd = [b": wait\n\n: wait\n" + event.replace(b"data: ", b"data:") for event in plain]
    gateway.provider.answer(Reply([b"\xef\xbb\xbf", *(event.replace(b"\n", line_end) for event in odd)]))

    assert gateway.ask(door, form, stream=True) == Answer("Hello", finish="stop", tokens=(11, 0, 7))


@every_pair
def test_no_event_waits_for_a_later_one(gateway, door, form):
    words = [f"word{number}" for number in range(3)]
    seen = {word: threading.Event() for word in words}
    delivered_in_time = []

    def one_at_a_time():
        unsent = list(words)
        for event in replies.stream(form, words):
            yield event
            if unsent and unsent[0].encode() in event:
                delivered_in_time.append(seen[unsent.pop(0)].wait(20))

    gateway.provider.answer(streamed(form, one_at_a_time()))
    body, headers = question(door, stream=True, model=model_at(form)), {"x-api-key": gateway.org.key}
    with gateway.org.server.http.stream("POST", PATHS[door], json=body, headers=headers) as reply:
        for line in reply.iter_lines():
            for word in words:
                if word in line:
                    seen[word].set()

    assert delivered_in_time == [True] * 3


@every_door
def test_a_stream_in_the_callers_own_format_arrives_byte_for_byte(gateway, door):
    stream = [event.replace(b"data: {", b'data: {"brand_new": 1, ') for event in replies.stream(door, "Hi", OSLO)]
    gateway.provider.answer(Reply(stream))

    gateway.ask(door, door, stream=True)

    assert gateway.reply.content == b"".join(stream)


@translated_pairs
def test_translated_replies_are_of_the_vendors_own_types(gateway, door, form):
    from anthropic.types import Message, RawMessageStreamEvent
    from openai.types.chat import ChatCompletion, ChatCompletionChunk
    from openai.types.responses import Response, ResponseStreamEvent
    from pydantic import TypeAdapter

    whole, event = {
        CHAT: (ChatCompletion, ChatCompletionChunk),
        RESPONSES: (Response, ResponseStreamEvent),
        MESSAGES: (Message, RawMessageStreamEvent),
    }[door]
    gateway.provider.answer(answering(Thought("Hm.", "c2ln"), "Hello", OSLO))

    whole.model_validate(gateway.ask(door, form, tools=TOOLS).folded)
    gateway.ask(door, form, stream=True, tools=TOOLS)
    TypeAdapter(list[event]).validate_python([item for item in events(gateway.reply.content) if item != "[DONE]"])


@whole_and_streamed
def test_usage_is_counted_once_for_the_caller_and_the_ledger(gateway, stream):
    tokens = Tokens(input=40, cache_read=60, cache_write=0, output=20, reasoning=400)
    gateway.provider.answer(answering("Hi", tokens=tokens))
    made = []
    for door, form in PAIRS:
        assert gateway.ask(door, form, stream=stream).tokens == (100, 60, 420), (door, form)
        made.append((form, gateway.reply))

    for form, reply in made:
        row = gateway.row(reply)
        assert (row["input_tokens"], row["cache_read_tokens"], row["output_tokens"]) == (100, 60, 420)
        assert (row["reasoning_tokens"], row["is_estimated"]) == (0 if form == CONVERSE else 400, False)


def test_thinking_is_output_and_is_charged_as_output(gateway):
    price = {"provider": "google", "model": "thinker", "input_per_mtok": "1", "output_per_mtok": "10"}
    gateway.org.api("POST", "/prices", price)
    gateway.provider.answer(answering("Hi", tokens=Tokens(12, 30, reasoning=400), model="thinker"))

    usage = gateway.ask(CHAT, f"{GEMINI}/thinker").folded["usage"]

    assert (usage["completion_tokens"], usage["total_tokens"]) == (430, 442)
    assert usage["completion_tokens_details"]["reasoning_tokens"] == 400
    assert float(gateway.row()["cost"]) == 0.004312


@pytest.mark.parametrize("form", replies.FORMATS)
@pytest.mark.parametrize("asks", [False, True])
def test_only_a_chat_caller_that_asks_sees_the_usage_chunk(gateway, form, asks):
    gateway.ask(CHAT, form, stream=True, stream_options={"include_usage": True} if asks else None)

    *chunks, _ = events(gateway.reply.content)
    assert [chunk for chunk in chunks if not chunk["choices"]] == (chunks[-1:] if asks else [])
    row = gateway.row()
    assert (row["input_tokens"], row["output_tokens"], row["is_estimated"]) == (11, 7, False)


@whole_and_streamed
def test_a_reply_with_no_usage_is_estimated_and_marked(gateway, stream):
    gateway.provider.answer(answering("four" * 25, tokens=None))

    gateway.ask(MESSAGES, "local", "word " * 80, stream=stream)

    row = gateway.row()
    assert row["is_estimated"]
    assert 100 <= row["input_tokens"] <= 120
    assert 25 <= row["output_tokens"] <= 27
