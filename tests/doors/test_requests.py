"""What reaches the provider, from each door in each format."""

import base64
import json
import re

import pytest

from tests.doors.gateway import every_door, every_pair, translated_pairs
from tests.doors.questions import CITY, PDF, PNG, File, Result, Said, question
from tests.doors.sent import assert_valid, conversation
from tests.rig.replies import CHAT, CONVERSE, FORMATS, GEMINI, MESSAGES, RESPONSES, Call

TOOLS = {"weather": CITY, "time": CITY}
OSLO, ROME = Call("weather", {"city": "Oslo"}, "a"), Call("time", {"city": "Rome"}, "b")
ASKED = Said("user", "Weather?")


@every_pair
def test_parallel_calls_and_their_results_stay_paired_in_one_turn_each(gateway, door, form):
    items = [
        Said("system", "Be brief."),
        ASKED,
        OSLO,
        ROME,
        Result("a", "rain"),
        Result("b", "noon"),
        Said("user", "So?"),
    ]
    gateway.ask(door, form, *items, tools=TOOLS)

    assert conversation(form, gateway.sent) == items
    assert_valid(form, gateway.sent)
    if form in (MESSAGES, CONVERSE):
        assert [len(turn["content"]) for turn in gateway.sent["messages"]] == [1, 2, 3]


@every_door
def test_gemini_gets_results_by_name_and_in_the_order_of_the_calls(gateway, door):
    gateway.ask(door, GEMINI, ASKED, OSLO, ROME, Result("b", "noon"), Result("a", "rain"), tools=TOOLS)

    _, calls, results = gateway.sent["contents"]
    assert [part["functionCall"]["name"] for part in calls["parts"]] == ["weather", "time"]
    assert [(part["functionResponse"]["name"], part["functionResponse"]["response"]) for part in results["parts"]] == [
        ("weather", {"output": "rain"}),
        ("time", {"output": "noon"}),
    ]


@pytest.mark.parametrize("form", [CHAT, MESSAGES, GEMINI, CONVERSE])
def test_a_result_that_comes_late_moves_beside_its_call(gateway, form):
    aside = Said("assistant", "One more to go.")
    gateway.ask(RESPONSES, form, ASKED, OSLO, ROME, Result("a", "rain"), aside, Result("b", "noon"), "So?", tools=TOOLS)

    assert conversation(form, gateway.sent)[3:6] == [Result("a", "rain"), Result("b", "noon"), aside]


@every_door
@pytest.mark.parametrize("options", [{}, {"tools": TOOLS, "choice": "none"}], ids=["no tools", "choice none"])
def test_tool_history_reaches_bedrock_with_tools_switched_off(gateway, door, options):
    gateway.ask(door, CONVERSE, ASKED, OSLO, Result("a", "rain"), **options)

    _, call, result = conversation(CONVERSE, gateway.sent)
    assert "toolConfig" not in gateway.sent
    assert re.search("weather.*Oslo", call.text)
    assert "rain" in result.text


@every_door
def test_gemini_gets_a_rich_schema_whole(gateway, door):
    nullable = {"type": ["object", "null"], "properties": {"x": {"type": "string"}}}
    properties = {"place": {"$ref": "#/$defs/Place"}, "extra": nullable, "title": {"const": "Dr", "title": "Title"}}
    place = {
        "type": "object",
        "properties": {"day": {"type": "string", "format": "date"}},
        "additionalProperties": True,
    }
    schema = {"$schema": "draft", "type": "object", "properties": properties, "$defs": {"Place": place}}
    gateway.ask(door, GEMINI, tools={"plan": schema})

    assert gateway.sent["tools"][0]["functionDeclarations"][0]["parametersJsonSchema"] == {
        "type": "object",
        "properties": properties | {"title": {"enum": ["Dr"]}},
        "$defs": {"Place": place | {"properties": {"day": {"type": "string", "description": '(format: "date")'}}}},
    }


@every_door
def test_mistral_gets_only_its_own_fields_and_nine_character_ids(gateway, door):
    calls = [Call("weather", {}, "call_abc_0001"), Call("time", {}, "call_abc_0002")]
    limit = {CHAT: "max_completion_tokens", RESPONSES: "max_output_tokens", MESSAGES: "max_tokens"}[door]
    results = [Result(call.id, call.name) for call in reversed(calls)]
    gateway.ask(door, "mistral", ASKED, *calls, *results, stream=True, tools=TOOLS, store=False, seed=7, **{limit: 50})

    assert gateway.sent.keys() == {"model", "messages", "tools", "max_tokens", "random_seed", "stream"}
    assert gateway.sent["max_tokens"] == 50
    _, first, second, *results = conversation(CHAT, gateway.sent)
    assert first.id != second.id
    assert re.fullmatch("[A-Za-z0-9]{18}", first.id + second.id)
    assert results == [Result(second.id, "time"), Result(first.id, "weather")]


@translated_pairs
def test_an_image_in_a_tool_result_arrives_as_an_image(gateway, door, form):
    gateway.ask(door, form, ASKED, OSLO, ROME, Result("a", "a map", PNG), Result("b", "noon"), tools=TOOLS)

    after_calls = conversation(form, gateway.sent)[3:]
    assert [item for item in after_calls if isinstance(item, Result)] == [Result("a", "a map"), Result("b", "noon")]
    assert [item for item in after_calls if isinstance(item, File)] == [File("image/png", PNG)]
    assert_valid(form, gateway.sent)
    if form == CHAT:
        assert [message["role"] for message in gateway.sent["messages"][2:]] == ["tool", "tool", "user"]


@pytest.mark.parametrize("form", [MESSAGES, CONVERSE, GEMINI])
@pytest.mark.parametrize("empty", ["", " \n", None, [{"type": "text", "text": ""}]])
def test_empty_text_beside_a_tool_call_is_left_out(gateway, form, empty):
    body = question(CHAT, ASKED, OSLO, Result("a", "rain"), tools=TOOLS)
    body["messages"][1]["content"] = empty
    gateway.send(CHAT, form, body)

    assert conversation(form, gateway.sent) == [ASKED, OSLO, Result("a", "rain")]


def marked_question(door, mark):
    body = question(door, Said("system", "Rules."), "Hello", tools={"weather": CITY})
    turns = body["messages"]
    if door == CHAT:
        for turn in turns:
            turn["content"] = [{"type": "text", "text": turn["content"]}]
    system = body["system"] if door == MESSAGES else turns[0]["content"]
    for block in (system[0], body["tools"][0], turns[-1]["content"][0]):
        block["cache_control"] = mark
    return body


@pytest.mark.parametrize("door", [MESSAGES, CHAT])
@pytest.mark.parametrize("ttl", [{}, {"ttl": "1h"}])
def test_each_cache_mark_becomes_a_cache_point_of_its_own(gateway, door, ttl):
    gateway.send(door, CONVERSE, marked_question(door, {"type": "ephemeral"} | ttl))

    sent, point = gateway.sent, {"cachePoint": {"type": "default"} | ttl}
    assert sent["system"] == [{"text": "Rules."}, point]
    assert sent["toolConfig"]["tools"][1:] == [point]
    assert sent["messages"][0]["content"] == [{"text": "Hello"}, point]
    assert_valid(CONVERSE, sent)


@pytest.mark.parametrize(
    ("door", "slug", "spelling", "count"),
    [
        (CHAT, MESSAGES, "cache_control", 3),
        (MESSAGES, "openrouter", "cache_control", 3),
        (MESSAGES, "responses/gpt-6-luna", "prompt_cache_breakpoint", 2),
        (MESSAGES, GEMINI, "cache", 0),
    ],
)
def test_cache_marks_take_each_providers_spelling(gateway, door, slug, spelling, count):
    gateway.send(door, slug, marked_question(door, {"type": "ephemeral"}))

    assert json.dumps(gateway.sent).count(spelling) == count
    assert ("cache marks" in gateway.warning) == (count < 3)


@every_pair
def test_images_and_pdfs_arrive_byte_for_byte(gateway, door, form):
    items = [Said("user", "Compare."), File("image/png", PNG), File("application/pdf", PDF)]
    gateway.ask(door, form, *items)

    assert conversation(form, gateway.sent) == items
    assert_valid(form, gateway.sent)


@every_pair
@pytest.mark.parametrize(
    "options",
    [
        {"schema": CITY},
        {"tools": TOOLS, "choice": "required"},
        {"tools": TOOLS, "choice": "time"},
        {"tools": TOOLS, "choice": "none"},
        {"effort": "high", "tools": TOOLS},
        {"temperature": 0.3, "stream": True},
    ],
    ids=["schema", "any tool", "one tool", "no tool", "reasoning", "sampling"],
)
def test_requests_are_of_the_vendors_own_types(gateway, door, form, options):
    gateway.ask(door, form, **options)

    assert_valid(form, gateway.sent)


@pytest.mark.parametrize("form", FORMATS)
def test_the_check_of_types_can_fail(gateway, form):
    gateway.ask(CHAT, form)

    with pytest.raises(Exception, match="rolle"):
        assert_valid(form, json.loads(json.dumps(gateway.sent).replace('"role"', '"rolle"')))


def dig(body, path):
    for key in path.split("."):
        body = body[key]
    return body


@every_door
@pytest.mark.parametrize(
    ("form", "path"),
    [
        (CHAT, "response_format.json_schema.schema"),
        (RESPONSES, "text.format.schema"),
        (MESSAGES, "output_config.format.schema"),
        (GEMINI, "generationConfig.responseJsonSchema"),
        (CONVERSE, "outputConfig.textFormat.structure.jsonSchema.schema"),
    ],
)
def test_structured_output_uses_the_providers_own(gateway, door, form, path):
    gateway.ask(door, form, schema=CITY)

    schema = dig(gateway.sent, path)
    assert (json.loads(schema) if form == CONVERSE else schema) == CITY


@every_door
@pytest.mark.parametrize(
    ("form", "path", "forced"),
    [
        (CHAT, "tool_choice", {"type": "function", "function": {"name": "time"}}),
        (RESPONSES, "tool_choice", {"type": "function", "name": "time"}),
        (MESSAGES, "tool_choice", {"type": "tool", "name": "time"}),
        (GEMINI, "toolConfig.functionCallingConfig", {"mode": "ANY", "allowedFunctionNames": ["time"]}),
        (CONVERSE, "toolConfig.toolChoice", {"tool": {"name": "time"}}),
    ],
)
def test_a_forced_tool_stays_forced(gateway, door, form, path, forced):
    gateway.ask(door, form, tools=TOOLS, choice="time")

    assert dig(gateway.sent, path) == forced


@pytest.mark.parametrize(
    ("form", "fields"),
    [
        (CHAT, {"model", "messages"}),
        (RESPONSES, {"model", "input", "store"}),
        (MESSAGES, {"model", "messages", "max_tokens"}),
        (GEMINI, {"contents"}),
        (CONVERSE, {"messages"}),
    ],
)
def test_nothing_is_invented(gateway, form, fields):
    gateway.ask(CHAT, form)

    assert gateway.sent.keys() == fields
    assert gateway.warning == ""


@pytest.mark.parametrize(
    ("form", "part", "named"),
    [
        (CONVERSE, {"type": "image_url", "image_url": {"url": "https://example.com/a.png"}}, "image as a URL"),
        (CONVERSE, {"type": "image_url", "image_url": {"url": "s3://bucket/a.png"}}, "image as a URL"),
        (MESSAGES, {"type": "input_audio", "input_audio": {"data": "AAAA", "format": "wav"}}, "audio"),
        (GEMINI, {"type": "file", "file": {"file_id": "file-1"}}, "file_id"),
        (RESPONSES, {"type": "hologram"}, "hologram"),
    ],
)
def test_content_that_cannot_cross_is_refused_by_name(gateway, form, part, named):
    reply = gateway.post(CHAT, form, {"messages": [{"role": "user", "content": [part]}]})

    assert (reply.status_code, gateway.provider.received) == (400, [])
    assert named in reply.json()["error"]["message"]


@pytest.mark.parametrize("form", [RESPONSES, MESSAGES, GEMINI, CONVERSE])
def test_a_text_file_arrives_as_text_and_a_mislabelled_image_as_what_it_is(gateway, form):
    gateway.ask(CHAT, form, File("text/csv", base64.b64encode("é,1".encode()).decode()), File("image/jpg", PNG))

    assert conversation(form, gateway.sent) == [Said("user", "a.pdf\n\né,1"), File("image/png", PNG)]


@every_door
def test_unknown_fields_pass_in_the_same_format_and_are_named_when_dropped(gateway, door):
    gateway.ask(door, door, brand_new={"a": [1]})
    assert gateway.sent["brand_new"] == {"a": [1]}

    gateway.ask(door, GEMINI, brand_new={"a": [1]})
    assert "brand_new" not in json.dumps(gateway.sent)
    assert "`brand_new`" in gateway.warning


@every_door
def test_a_request_cannot_bring_a_url_or_a_key_of_its_own(gateway, door):
    gateway.ask(door, door, api_base="http://127.0.0.1:9", api_key="mine", extra_headers={"x": "y"})

    assert not {"api_base", "api_key", "extra_headers"} & gateway.sent.keys()
    assert "`api_base`" in gateway.warning


def test_a_repeated_key_reaches_the_provider_once(gateway):
    body = b'{"model":"chat/dear","max_tokens":9,"messages":[],"mod\\u0065l":"local/cheap","max_tokens":5}'
    reply = gateway.org.server.request("POST", "/v1/chat/completions", body, token=gateway.org.key)

    assert reply.status_code == 200
    assert json.loads(gateway.provider.last.body, object_pairs_hook=sorted) == [
        ("max_tokens", 5),
        ("messages", []),
        ("model", "cheap"),
    ]
