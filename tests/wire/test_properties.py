"""What holds for any conversation and any reply."""

import json
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.doors import answers
from tests.doors.gateway import every_door, every_pair
from tests.doors.questions import CITY, DOORS, PDF, PNG, File, Result, Said, question
from tests.doors.sent import conversation
from tests.rig import replies
from tests.rig.replies import CHAT, FORMATS, Call, Thought, Tokens
from tests.wire.direct import FORMAT, call_of, cut, exchange_of, sent_to, target_of
from tollhouse.wire import formats, neutral
from tollhouse.wire.contract import SharedAccount
from tollhouse.wire.errors import GatewayError
from tollhouse.wire.fitting import fit_prompt
from tollhouse.wire.jsontext import Fields, as_text
from tollhouse.wire.notes import Notes
from tollhouse.wire.opaque import Form, Opaque, bare_id, seal, seal_id, unseal, unseal_id
from tollhouse.wire.sinks import Folder
from tollhouse.wire.usage import Usage

few = settings(max_examples=15)

texts = st.text(st.sampled_from('aé語🙂"\\\n\r\u2028 {}%:'), min_size=1, max_size=8) | st.just("data: [DONE]")
words = texts.filter(str.strip)
names = st.sampled_from(["weather", "time"])
arguments = st.dictionaries(
    texts, st.none() | st.integers(-9, 9) | texts | st.lists(st.booleans(), max_size=2), max_size=2
)
counts = st.integers(1, 10**6)


@st.composite
def reply_parts(draw):
    thoughts = draw(st.lists(st.builds(Thought, texts, st.just("c2ln")), max_size=1))
    said = draw(st.lists(st.lists(texts, min_size=1, max_size=4), min_size=1, max_size=2))
    calls = [Call(draw(names), draw(arguments), f"id{n}") for n in range(draw(st.integers(0, 3)))]
    return [*thoughts, *said, *calls]


@st.composite
def conversations(draw):
    files = st.lists(st.sampled_from([File("image/png", PNG), File("application/pdf", PDF)]), max_size=2)
    items = [Said("system", text) for text in draw(st.lists(words, max_size=1))]
    items += [Said("user", draw(words)), *draw(files)]
    for turn in range(draw(st.integers(0, 3))):
        calls = [Call(draw(names), draw(arguments), f"id{turn}{n}") for n in range(draw(st.integers(0, 2)))]
        items += [Said("assistant", draw(words)), *calls, *(Result(call.id, draw(words)) for call in calls)]
        items += [Said("user", draw(words))] if not calls or draw(st.booleans()) else []
    return items


@every_pair
@few
@given(
    parts=reply_parts(),
    tokens=st.builds(Tokens, counts, counts, counts, counts, counts, counts),
    finish=st.sampled_from(["stop", "length"]),
    cuts=st.lists(st.integers(0, 10**4), max_size=30),
)
def test_a_stream_cut_at_any_bytes_folds_to_the_whole_reply(door, form, parts, tokens, finish, cuts):
    whole, streamed = (exchange_of(door, form, question(door, stream=stream)) for stream in (False, True))
    whole.feed(json.dumps(replies.whole(form, *parts, tokens=tokens, finish=finish)).encode())
    pieces = cut(b"".join(replies.stream(form, *parts, tokens=tokens, finish=finish)), cuts)

    folded = answers.read(door, b"".join(map(streamed.feed, pieces)) + streamed.finish(), stream=True)

    assert folded == answers.read(door, whole.finish(), stream=False)
    assert streamed.usage() == whole.usage()
    assert folded.text == "".join("".join(part) for part in parts if isinstance(part, list))
    assert folded.calls == [(part.name, part.arguments) for part in parts if isinstance(part, Call)]
    assert folded.tokens == (tokens.all_input, tokens.cache_read, tokens.all_output)


@every_door
@few
@given(parts=reply_parts(), kept=st.integers(1, 30))
def test_events_passed_on_one_at_a_time_give_what_they_give_together(door, parts, kept):
    events = [*replies.stream(door, *parts)[:-1][:kept], replies.failure_event(door)]

    def outcome(pieces):
        exchange, out = exchange_of(door, door, question(door, stream=True)), []
        with pytest.raises(GatewayError) as failure:
            out.extend(map(exchange.feed, pieces))
        return b"".join(out) + exchange.abort(failure.value), exchange.usage()

    assert outcome(events) == outcome([b"".join(events)])


@every_pair
def test_a_stream_that_stops_anywhere_before_its_finish_is_an_error(door, form):
    stream = b"".join(replies.stream(form, "Hi", Call("time"), finish="length"))
    reasons = (b'"length"', b"MAX_TOKENS", b'"max_tokens"', b"response.incomplete")
    for length in range(0, max(map(stream.find, reasons)), 13):
        exchange = exchange_of(door, form, question(door, stream=True))
        exchange.feed(stream[:length])

        with pytest.raises(GatewayError):
            exchange.finish()


@every_pair
@few
@given(items=conversations())
def test_any_conversation_reaches_any_provider_whole(door, form, items):
    sent, _ = sent_to(door, form, question(door, *items, tools={"weather": CITY, "time": CITY}))

    assert conversation(form, sent) == items


def neutral_form(door, body):
    call = call_of(door, body)
    prompt = formats.DOORS[call.door].read_request(Fields(call.fields), Notes())
    fit_prompt(prompt, call, target_of(door), Notes())
    return prompt


@every_door
@few
@given(
    items=conversations(),
    options=st.fixed_dictionaries(
        {
            "choice": st.sampled_from([None, "auto", "required", "time"]),
            "schema": st.sampled_from([None, CITY]),
            "effort": st.sampled_from([None, "low", "high"]),
            "stream": st.booleans(),
        }
    ),
)
def test_reading_a_written_request_gives_the_same_neutral_form(door, items, options):
    prompt = neutral_form(door, question(door, *items, tools={"weather": CITY, "time": CITY}, **options))

    written = formats.UPSTREAMS[FORMAT[door]].write_request(prompt, target_of(door), Notes())

    assert neutral_form(door, written) == prompt


@every_door
@few
@given(
    text=texts,
    calls=st.lists(st.tuples(names, arguments), max_size=3),
    usage=st.builds(Usage, counts, counts, counts, counts, reasoning_tokens=counts).map(Usage.clamped),
    is_cut_off=st.booleans(),
)
def test_reading_a_written_reply_gives_the_same_neutral_form(door, text, calls, usage, is_cut_off):
    parts = [
        neutral.Text(text),
        *(neutral.ToolCall(f"id{n}", name, as_text(args)) for n, (name, args) in enumerate(calls)),
    ]
    finish = neutral.Finish("length" if is_cut_off else "tool_calls" if calls else "stop")
    reply = neutral.Reply("model", parts, finish, usage)
    folder = Folder("issuer")
    reader = formats.UPSTREAMS[FORMAT[door]].reader(folder, target_of(door), {})

    reader.read_whole(formats.DOORS[FORMAT[door]].write_reply(reply, call_of(door, question(door))))
    folder.close()

    assert neutral.Reply(reader.model, folder.parts, reader.outcome(), reader.reported_usage()) == reply


@given(
    call_id=st.text(),
    issuer=st.sampled_from(["google", "openai-compatible"]),
    data=st.text(),
    form=st.sampled_from(Form),
)
def test_sealed_data_comes_back_exactly(call_id, issuer, data, form):
    assert unseal(seal(Opaque(issuer, data, form))) == Opaque(issuer, data, form)
    sealed_id = seal_id(call_id, Opaque(issuer, data))
    assert (unseal_id(sealed_id), bare_id(sealed_id)) == ((call_id, Opaque(issuer, data)), call_id)


def test_data_sealed_by_the_first_release_can_still_be_read():
    assert unseal("tollhouse1_anthropic_rQUJD") == Opaque("anthropic", "QUJD", Form.REDACTED)
    assert unseal_id("call_1__tollhouse1_google_sYzJsbg") == ("call_1", Opaque("google", "c2ln"))


ODD_VALUES = [
    None,
    True,
    -1,
    1.5,
    10**30,
    "",
    "x",
    "data:,",
    "tool",
    [],
    [None],
    [[]],
    [{}],
    {},
    {"type": []},
    {"type": "x"},
]


def damaged(document, random):
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            yield node, key
            yield from places(node[key])

    document = json.loads(json.dumps(document))
    node, key = random.choice(list(places(document)))
    if random.random() < 0.2:
        del node[key]
    else:
        node[key] = random.choice(ODD_VALUES)
    return document


@settings(max_examples=300)
@given(door=st.sampled_from(DOORS), random=st.randoms(use_true_random=True))
def test_a_damaged_request_is_sent_or_refused_as_the_callers_fault(door, random):
    items = [
        Said("system", "s"),
        "u",
        File("image/png", PNG),
        Call("time", id="a__tollhouse1_google_sQQ"),
        Result("a", "r", PNG),
    ]
    body = damaged(
        question(door, *items, tools={"time": CITY}, choice="time", schema=CITY, effort="low", stop=["x"]), random
    )
    statuses = set()
    for form, model in [*((form, None) for form in FORMATS), (CHAT, "mistral/m"), (CHAT, "deepseek/deepseek-flash")]:
        try:
            exchange_of(
                door, form, body, model, system_prompt="p", shared_account=random.choice([None, SharedAccount()])
            )
        except GatewayError as error:
            statuses.add(error.status)

    assert statuses <= {400}


@settings(max_examples=500)
@given(door=st.sampled_from(DOORS), form=st.sampled_from(FORMATS), random=st.randoms(use_true_random=True))
def test_a_damaged_reply_is_read_or_refused_and_never_counts_below_zero(door, form, random):
    exchange = exchange_of(door, form, question(door))
    reply = damaged(replies.whole(form, Thought("Hm.", "c2ln"), "Hi", Call("time", {"a": 1})), random)

    with suppress(GatewayError):
        exchange.feed(json.dumps(reply).encode())
        json.loads(exchange.finish())

    usage = exchange.usage()
    assert 0 <= usage.cache_read_tokens <= usage.input_tokens < 2**33
    assert 0 <= usage.reasoning_tokens <= usage.output_tokens < 2**33
