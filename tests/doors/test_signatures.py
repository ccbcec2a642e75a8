"""Signatures and encrypted reasoning go back to their issuer, and to nobody else."""

import base64
import json

import pytest

from tests.doors.gateway import every_door, whole_and_streamed
from tests.doors.questions import CITY, Result, question
from tests.doors.sent import assert_valid, conversation
from tests.rig.provider import Reply
from tests.rig.replies import (
    CHAT,
    CONVERSE,
    FORMATS,
    GEMINI,
    MESSAGES,
    RESPONSES,
    Call,
    Redacted,
    Thought,
    answering,
    data,
)

TOOLS = {"weather": CITY}
OSLO = Call("weather", {"city": "Oslo"}, "a")
SIGNATURE, SECRET = "c2ln+/8=", "cmVkYWN0ZWQ="


def second_turn(door, answer, **options):
    """The history as a client that keeps the whole assistant turn sends it back."""
    results = [Result(call_id, "rain") for call_id in answer.call_ids]
    body = question(door, "Weather?", tools=TOOLS, **options)
    if door == RESPONSES:
        body["input"] += answer.folded["output"] + question(door, *results)["input"]
    else:
        turn = (
            answer.folded["choices"][0]["message"]
            if door == CHAT
            else {"role": "assistant", "content": answer.folded["content"]}
        )
        body["messages"] += [turn, *question(door, *results)["messages"]]
    return body


@every_door
@whole_and_streamed
def test_a_gemini_signature_returns_with_nothing_but_the_calls_id(gateway, door, stream):
    gateway.provider.answer(answering(Call("weather", signature=SIGNATURE), Call("weather")))
    ids = gateway.ask(door, GEMINI, stream=stream, tools=TOOLS).call_ids

    calls, results = [Call("weather", id=i) for i in ids], [Result(i, "rain") for i in ids]
    gateway.ask(door, GEMINI, "Weather?", *calls, *results, tools=TOOLS)

    assert [part.get("thoughtSignature") for part in gateway.sent["contents"][1]["parts"]] == [SIGNATURE, None]


@every_door
def test_a_call_that_gemini_did_not_make_gets_the_placeholder(gateway, door):
    gateway.ask(door, GEMINI, "Weather?", OSLO, Result("a", "rain"), tools=TOOLS)

    [part] = gateway.sent["contents"][1]["parts"]
    assert base64.b64decode(part["thoughtSignature"]) == b"skip_thought_signature_validator"


@pytest.mark.parametrize("door", [CHAT, RESPONSES])
def test_a_signature_on_geminis_text_returns_on_that_text(gateway, door):
    parts = [{"text": "Hel", "thoughtSignature": SIGNATURE}, {"text": "lo"}, {"functionCall": {"name": "weather"}}]
    gateway.provider.answer(
        Reply([data({"candidates": [{"content": {"parts": parts}, "finishReason": "STOP"}]})]), answering()
    )
    answer = gateway.ask(door, GEMINI, stream=True, tools=TOOLS)

    gateway.send(door, GEMINI, second_turn(door, answer))

    assert gateway.sent["contents"][1]["parts"][0] == {"text": "Hello", "thoughtSignature": SIGNATURE}


@every_door
@whole_and_streamed
@pytest.mark.parametrize("first", [MESSAGES, CONVERSE])
@pytest.mark.parametrize("second", [MESSAGES, CONVERSE])
def test_claudes_thinking_returns_byte_for_byte_on_any_of_its_hosts(gateway, door, stream, first, second):
    gateway.provider.answer(answering(Thought("", SIGNATURE), Redacted(SECRET), Thought("Hm.", "bW9yZQ=="), OSLO))
    answer = gateway.ask(door, first, stream=stream, tools=TOOLS)

    gateway.send(door, second, second_turn(door, answer))

    *thinking, _ = gateway.sent["messages"][1]["content"]
    assert (
        thinking
        == {
            MESSAGES: [
                {"type": "thinking", "thinking": "", "signature": SIGNATURE},
                {"type": "redacted_thinking", "data": SECRET},
                {"type": "thinking", "thinking": "Hm.", "signature": "bW9yZQ=="},
            ],
            CONVERSE: [
                {"reasoningContent": {"reasoningText": {"text": "", "signature": SIGNATURE}}},
                {"reasoningContent": {"redactedContent": SECRET}},
                {"reasoningContent": {"reasoningText": {"text": "Hm.", "signature": "bW9yZQ=="}}},
            ],
        }[second]
    )


@every_door
@whole_and_streamed
def test_encrypted_reasoning_returns_unchanged(gateway, door, stream):
    gateway.provider.answer(answering(Thought("Hm.", SECRET), OSLO))
    answer = gateway.ask(door, RESPONSES, stream=stream, tools=TOOLS, effort="low")

    gateway.send(door, RESPONSES, second_turn(door, answer))

    summary = [{"type": "summary_text", "text": "Hm."}]
    assert gateway.sent["input"][1] == {
        "type": "reasoning",
        "id": "rs_0",
        "summary": summary,
        "encrypted_content": SECRET,
    }


@every_door
@pytest.mark.parametrize("first", FORMATS)
def test_a_conversation_moves_to_another_provider_without_the_first_ones_signatures(gateway, door, first):
    gateway.provider.answer(answering(Thought("Hm.", SIGNATURE), "Looking.", Call("weather", signature=SIGNATURE)))
    answer = gateway.ask(door, first, tools=TOOLS)

    same_issuer = {MESSAGES, CONVERSE} if first in (MESSAGES, CONVERSE) else {first}
    for second in set(FORMATS) - same_issuer:
        gateway.send(door, second, second_turn(door, answer))

        sent = json.dumps(gateway.sent)
        assert SIGNATURE not in sent, second
        assert "tollhouse" not in sent, second
        _, said, call, result = conversation(second, gateway.sent)
        assert (said.text, call.id) == ("Looking.", result.id)
        if second != door:
            assert_valid(second, gateway.sent)


@every_door
def test_deepseek_gets_its_reasoning_back_or_an_empty_one(gateway, door):
    gateway.provider.answer(answering(Thought("Hm."), OSLO))
    answer = gateway.ask(door, "deepseek", tools=TOOLS)

    gateway.send(door, "deepseek", second_turn(door, answer))
    assert gateway.sent["messages"][1]["reasoning_content"] == "Hm."

    gateway.ask(door, "deepseek", "Weather?", OSLO, Result("a", "rain"), tools=TOOLS)
    assert gateway.sent["messages"][1]["reasoning_content"] == ""


@pytest.mark.parametrize("door", [MESSAGES, RESPONSES])
def test_openrouter_gets_its_reasoning_details_back_joined(gateway, door):
    def chunk(finish=None, **delta):
        return data({"choices": [{"delta": delta, "finish_reason": finish}]})

    detail = {"type": "reasoning.text", "index": 0, "format": "anthropic-claude-v1"}
    stream = [chunk(reasoning=text, reasoning_details=[detail | {"text": text}]) for text in ("H", "m.")]
    stream.append(chunk(reasoning_details=[detail | {"signature": SIGNATURE}]))
    stream.append(chunk("tool_calls", tool_calls=[{"index": 0, "id": "a", "function": {"name": "weather"}}]))
    gateway.provider.answer(Reply(stream), answering())
    answer = gateway.ask(door, "openrouter", stream=True, tools=TOOLS)

    gateway.send(door, "openrouter", second_turn(door, answer))

    assert gateway.sent["messages"][1]["reasoning_details"] == [detail | {"text": "Hm.", "signature": SIGNATURE}]


def test_thinking_is_switched_off_when_a_client_has_dropped_the_signed_turn(gateway):
    gateway.ask(CHAT, "messages/claude-haiku-4-5", "Weather?", OSLO, Result("a", "rain"), tools=TOOLS, effort="high")

    assert "thinking" not in gateway.sent
    assert "signed thinking" in gateway.warning


@every_door
@pytest.mark.parametrize("first", [MESSAGES, CONVERSE])
@pytest.mark.parametrize("second", [MESSAGES, CONVERSE])
def test_redacted_thinking_is_in_base64_once_more_on_bedrock(gateway, door, first, second):
    anthropics = base64.b64encode(b"\x12" + bytes(range(200))).decode()
    spelled = {MESSAGES: anthropics, CONVERSE: base64.b64encode(anthropics.encode()).decode()}
    gateway.provider.answer(answering(Redacted(spelled[first]), OSLO))

    gateway.send(door, second, second_turn(door, gateway.ask(door, first, tools=TOOLS)))

    assert f'"{spelled[second]}"' in json.dumps(gateway.sent)


@whole_and_streamed
def test_reasoning_that_a_host_cannot_decrypt_is_left_out_of_one_more_try(gateway, stream):
    gateway.provider.answer(answering(Thought("Hm.", SECRET), OSLO))
    history = second_turn(RESPONSES, gateway.ask(RESPONSES, RESPONSES, tools=TOOLS), stream=stream)
    refusal = Reply({"error": {"message": "The encrypted content for item rs_0 could not be verified."}}, 400)

    gateway.provider.answer(refusal, answering("Rain."))
    assert gateway.send(RESPONSES, "azure", history).text == "Rain."
    assert [(item.get("type"), item.get("id")) for item in gateway.sent["input"]] == [
        (None, None),
        ("function_call", None),
        ("function_call_output", None),
    ]
    assert "could not decrypt" in gateway.warning

    gateway.provider.received.clear()
    gateway.provider.answer(refusal)
    assert (gateway.post(RESPONSES, "azure", history).status_code, len(gateway.provider.received)) == (400, 2)
