"""The vendors' own SDKs, with their stream helpers, hold a two-turn tool conversation with every format."""

import pytest

from tests.doors.gateway import model_at, whole_and_streamed
from tests.doors.questions import CITY, Result, Said
from tests.doors.sent import conversation
from tests.rig import replies
from tests.rig.replies import CHAT, FORMATS, GEMINI, MESSAGES, RESPONSES, Call, Thought, answering, streamed

every_format = pytest.mark.parametrize("form", FORMATS)
FORECASTS = {"Oslo": "rain", "Rome": "sun"}
QUESTION = {"role": "user", "content": "Weather?"}


@pytest.fixture(scope="module")
def openai_client(module_gateway):
    with module_gateway.org.openai() as client:
        yield client


@pytest.fixture(scope="module")
def anthropic_client(module_gateway):
    with module_gateway.org.anthropic() as client:
        yield client


@pytest.fixture
def two_turns(gateway, form):
    calls = [Call("weather", {"city": "Oslo"}, "a", "c2ln"), Call("weather", {"city": "Rome"}, "b")]
    gateway.provider.answer(answering(Thought("Hm.", "c2ln"), "Looking.", *calls), answering(["Rain, ", "then sun."]))
    yield
    _, said, oslo, rome, *results = conversation(form, gateway.sent)
    assert said == Said("assistant", "Looking.")
    assert (oslo.arguments, rome.arguments) == ({"city": "Oslo"}, {"city": "Rome"})
    assert results == [Result(oslo.id, "rain"), Result(rome.id, "sun")]
    assert form == CHAT or b"c2ln" in gateway.provider.last.body


@every_format
@whole_and_streamed
@pytest.mark.usefixtures("two_turns")
def test_openai_chat(openai_client, form, stream):
    def turn():
        tools = [{"type": "function", "function": {"name": "weather", "parameters": CITY, "strict": True}}]
        request = {"model": model_at(form), "messages": messages, "tools": tools}
        if not stream:
            return openai_client.chat.completions.parse(**request).choices[0]
        with openai_client.chat.completions.stream(**request) as events:
            return events.get_final_completion().choices[0]

    messages = [QUESTION]
    first = turn()
    messages.append(first.message)
    for call in first.message.tool_calls:
        forecast = FORECASTS[call.function.parsed_arguments["city"]]
        messages.append({"role": "tool", "tool_call_id": call.id, "content": forecast})
    second = turn()

    assert (first.finish_reason, second.finish_reason) == ("tool_calls", "stop")
    assert second.message.content == "Rain, then sun."


@every_format
@whole_and_streamed
@pytest.mark.usefixtures("two_turns")
def test_openai_responses(openai_client, form, stream):
    def turn():
        tools = [{"type": "function", "name": "weather", "parameters": CITY, "strict": True}]
        request = {"model": model_at(form), "input": items, "tools": tools, "store": False}
        if not stream:
            return openai_client.responses.parse(**request)
        with openai_client.responses.stream(**request) as events:
            return events.get_final_response()

    items = [QUESTION]
    first = turn()
    items += first.output
    for call in first.output[2:]:
        forecast = FORECASTS[call.parsed_arguments["city"]]
        items.append({"type": "function_call_output", "call_id": call.call_id, "output": forecast})
    second = turn()

    assert [item.type for item in first.output] == ["reasoning", "message", "function_call", "function_call"]
    assert (second.output_text, second.usage.total_tokens) == ("Rain, then sun.", 18)


@every_format
@whole_and_streamed
@pytest.mark.usefixtures("two_turns")
def test_anthropic_messages(anthropic_client, form, stream):
    def turn():
        tools = [{"name": "weather", "input_schema": CITY}]
        request = {"model": model_at(form), "messages": messages, "tools": tools, "max_tokens": 4096}
        if not stream:
            return anthropic_client.messages.create(**request)
        with anthropic_client.messages.stream(**request) as events:
            return events.get_final_message()

    messages = [QUESTION]
    first = turn()
    results = [
        {"type": "tool_result", "tool_use_id": call.id, "content": FORECASTS[call.input["city"]]}
        for call in first.content[2:]
    ]
    messages += [{"role": "assistant", "content": first.content}, {"role": "user", "content": results}]
    second = turn()

    assert [block.type for block in first.content] == ["thinking", "text", "tool_use", "tool_use"]
    assert (first.stop_reason, second.stop_reason) == ("tool_use", "end_turn")
    assert (second.content[0].text, second.usage.input_tokens, second.usage.output_tokens) == ("Rain, then sun.", 11, 7)


@pytest.mark.parametrize("door", [CHAT, RESPONSES, MESSAGES])
def test_a_broken_stream_raises_in_each_sdk(gateway, openai_client, anthropic_client, door):
    gateway.provider.answer(streamed(GEMINI, [replies.stream(GEMINI, "Once")[0], replies.failure_event(GEMINI)]))
    request = {"model": model_at(GEMINI), "input" if door == RESPONSES else "messages": [QUESTION]}
    opened, final, wording = {
        CHAT: (lambda: openai_client.chat.completions.stream(**request), "get_final_completion", "Overloaded"),
        RESPONSES: (lambda: openai_client.responses.stream(**request), "get_final_response", "completed|Overloaded"),
        MESSAGES: (
            lambda: anthropic_client.messages.stream(**request, max_tokens=9),
            "get_final_message",
            "Overloaded",
        ),
    }[door]

    with opened() as events, pytest.raises(Exception, match=wording):
        getattr(events, final)()


@pytest.mark.parametrize("form", [RESPONSES, MESSAGES, GEMINI])
@whole_and_streamed
def test_the_older_functions_still_work(gateway, openai_client, form, stream):
    gateway.provider.answer(answering(Call("weather", {"city": "Oslo"})))
    earlier = {"role": "assistant", "content": None, "function_call": {"name": "weather", "arguments": "{}"}}
    history = [QUESTION, *[earlier, {"role": "function", "name": "weather", "content": "Which city?"}] * 2]
    request = {"model": model_at(form), "messages": history, "functions": [{"name": "weather", "parameters": CITY}]}

    if stream:
        with openai_client.chat.completions.stream(**request) as events:
            [choice] = events.get_final_completion().choices
    else:
        [choice] = openai_client.chat.completions.create(**request).choices

    assert (choice.finish_reason, choice.message.function_call.name) == ("function_call", "weather")
    assert "Oslo" in choice.message.function_call.arguments
    _, first, first_result, second, second_result = conversation(form, gateway.sent)
    assert first.id == first_result.id != second.id == second_result.id
