"""What a caller gets from each door, read as strictly as the strictest client reads it."""

import json
from dataclasses import dataclass, field

from tests.rig.replies import CHAT, MESSAGES, RESPONSES


@dataclass
class Answer:
    text: str = ""
    reasoning: str = ""
    calls: list = field(default_factory=list)  # of (name, arguments)
    finish: str | None = None  # stop, tools, length or filter
    tokens: tuple | None = None  # all input, cached input, all output
    error: str | None = None
    call_ids: list = field(default_factory=list, compare=False)
    folded: dict = field(default_factory=dict, compare=False, repr=False)  # as the whole reply would be


def read(door, body, stream):
    fold, summarize = {
        CHAT: (_fold_chat, _chat),
        RESPONSES: (_fold_responses, _responses),
        MESSAGES: (_fold_messages, _messages),
    }[door]
    reply = fold(events(body)) if stream else json.loads(body)
    answer = summarize(reply)
    answer.folded, answer.error = reply, (reply.get("error") or {}).get("message")
    return answer


def events(body):
    found = []
    assert body.endswith(b"\n\n")
    for block in body.decode().split("\n\n")[:-1]:
        lines = dict(line.partition(":")[::2] for line in block.split("\n") if not line.startswith(":"))
        if lines:
            data = lines["data"].strip()
            found.append(data if data == "[DONE]" else json.loads(data))
            if "type" in found[-1]:
                assert lines["event"].strip() == found[-1]["type"]
    return found


def _fold_chat(chunks):
    message, reply = {"role": "assistant", "content": "", "tool_calls": []}, {}
    choice = {"message": message, "finish_reason": None}
    *chunks, last = chunks
    if last != "[DONE]":
        reply["error"] = last["error"]
    assert len({chunk["id"] for chunk in chunks}) <= 1
    for chunk in chunks:
        reply["usage"] = chunk.get("usage") or reply.get("usage")
        for given in chunk["choices"]:
            assert (given["index"], choice["finish_reason"]) == (0, None)
            choice["finish_reason"], delta = given["finish_reason"], given["delta"]
            for name in {"content", "reasoning_content", "reasoning_details"} & delta.keys():
                message[name] = message[name] + delta[name] if name in message else delta[name]
            for call in delta.get("tool_calls", []):
                if (index := call.pop("index")) == len(message["tool_calls"]):
                    message["tool_calls"].append(call)
                else:
                    assert (call.keys(), call["function"].keys()) == ({"function"}, {"arguments"})
                    message["tool_calls"][index]["function"]["arguments"] += call["function"]["arguments"]
    return reply | {"choices": [choice]}


def _chat(reply):
    [choice] = reply["choices"]
    message, usage = choice["message"], reply.get("usage")
    calls = message.get("tool_calls") or []
    return Answer(
        message["content"] or "",
        message.get("reasoning_content", ""),
        [(call["function"]["name"], json.loads(call["function"]["arguments"])) for call in calls],
        {"tool_calls": "tools", "content_filter": "filter"}.get(choice["finish_reason"], choice["finish_reason"]),
        usage and (usage["prompt_tokens"], usage["prompt_tokens_details"]["cached_tokens"], usage["completion_tokens"]),
        call_ids=[call["id"] for call in calls],
    )


def _fold_responses(events):
    assert [event["sequence_number"] for event in events] == list(range(len(events)))
    assert events[0]["type"] == "response.created"
    assert len({event["response"]["id"] for event in events if "response" in event}) == 1
    items, open_item, streamed, has_part = [], None, "", False
    for event in events[1:-1]:
        kind = event["type"].removeprefix("response.")
        if kind == "in_progress":
            continue
        assert event["output_index"] == len(items)
        if kind == "output_item.added":
            assert open_item is None
            open_item, streamed, has_part = event["item"], "", "call" in event["item"]["type"]
        elif kind == "output_item.done":
            item = event["item"]
            texts = [part["text"] for part in item.get("content") or item.get("summary") or []]
            assert (item["id"], item.get("arguments", item.get("input", "".join(texts)))) == (open_item["id"], streamed)
            items.append(item)
            open_item = None
        else:
            assert event["item_id"] == open_item["id"]
            has_part |= kind.endswith("part.added")
            assert has_part
            streamed += event.get("delta", "")
    response = events[-1]["response"]
    assert events[-1]["type"] == f"response.{response['status']}"
    if response["status"] == "failed":
        return response | {"output": [*items, {"type": "message", "content": [{"text": streamed}]}]}
    assert (response["output"], open_item) == (items, None)
    return response


def _responses(reply):
    items, usage = reply["output"], reply.get("usage")
    calls = [item for item in items if item["type"] == "function_call"]
    reason = (reply.get("incomplete_details") or {}).get("reason")
    finishes = {"completed": "tools" if calls else "stop", "max_output_tokens": "length", "content_filter": "filter"}
    return Answer(
        "".join(part["text"] for item in items if item["type"] == "message" for part in item["content"]),
        "".join(part["text"] for item in items if item["type"] == "reasoning" for part in item["summary"]),
        [(call["name"], json.loads(call["arguments"])) for call in calls],
        finishes.get(reason or reply["status"]),
        usage and (usage["input_tokens"], usage["input_tokens_details"]["cached_tokens"], usage["output_tokens"]),
        call_ids=[call["call_id"] for call in calls],
    )


def _fold_messages(events):
    first, *events, last = [event for event in events if event["type"] != "ping"]
    message, open_block = first["message"], None
    for event in events:
        if event["type"] == "message_delta":
            assert open_block is None
            message |= event["delta"] | {"usage": message["usage"] | event["usage"]}
        elif event["type"] == "content_block_start":
            assert (event["index"], open_block) == (len(message["content"]), None)
            message["content"].append(open_block := event["content_block"])
        elif event["type"] == "content_block_delta":
            assert event["index"] == len(message["content"]) - 1
            [name] = event["delta"].keys() - {"type"}
            open_block[name] = open_block.get(name, "") + event["delta"][name]
        else:
            assert (event["type"], event["index"]) == ("content_block_stop", len(message["content"]) - 1)
            if arguments := open_block.pop("partial_json", None):
                open_block["input"] = json.loads(arguments)
            open_block = None
    assert last["type"] in ("message_stop", "error")
    return message | ({"error": last["error"]} if last["type"] == "error" else {})


def _messages(reply):
    blocks, usage = reply["content"], reply["usage"]
    calls = [block for block in blocks if block["type"] == "tool_use"]
    cached = usage["cache_read_input_tokens"]
    return Answer(
        "".join(block.get("text", "") for block in blocks),
        "".join(block.get("thinking", "") for block in blocks),
        [(call["name"], call["input"]) for call in calls],
        {"end_turn": "stop", "tool_use": "tools", "max_tokens": "length", "refusal": "filter"}.get(
            reply["stop_reason"]
        ),
        (usage["input_tokens"] + cached + usage["cache_creation_input_tokens"], cached, usage["output_tokens"]),
        call_ids=[call["id"] for call in calls],
    )
