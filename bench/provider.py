"""A provider that costs as little as can be, so that the gateway in front of it is what is measured."""

import asyncio
import json
import re
import sys

import uvloop

EVENTS = 100
SECONDS_BETWEEN_EVENTS = 0.002  # as from a fast model: each event reaches the gateway in a read of its own
TEXT = "The quick brown fox jumps over the lazy dog. " * 4


def _event(data, name=None):
    return (
        f"event: {name}\n" if name else ""
    ).encode() + f"data: {json.dumps(data, separators=(',', ':'))}\n\n".encode()


def _chat():
    head = {"id": "chatcmpl-1", "created": 1, "model": "gpt-4o-2024-08-06"}
    usage = {"prompt_tokens": 20, "completion_tokens": EVENTS, "total_tokens": 20 + EVENTS}
    choice = {"index": 0, "message": {"role": "assistant", "content": TEXT}, "finish_reason": "stop"}
    chunk = head | {"object": "chat.completion.chunk", "usage": None}

    def delta(fields, finish=None):
        return _event(chunk | {"choices": [{"index": 0, "delta": fields, "logprobs": None, "finish_reason": finish}]})

    end = delta({}, "stop") + _event(chunk | {"choices": [], "usage": usage}) + b"data: [DONE]\n\n"
    events = [delta({"role": "assistant", "content": ""}), *[delta({"content": " word"})] * EVENTS, end]
    return head | {"object": "chat.completion", "choices": [choice], "usage": usage}, events


def _messages():
    message = {"id": "msg_1", "type": "message", "role": "assistant", "model": "claude-haiku-4-5", "content": []}
    usage = {"input_tokens": 20, "output_tokens": EVENTS}

    def event(kind, **fields):
        return _event({"type": kind, **fields}, kind)

    start = event("message_start", message=message | {"usage": usage | {"output_tokens": 1}})
    start += event("content_block_start", index=0, content_block={"type": "text", "text": ""})
    end = event("content_block_stop", index=0) + event("message_delta", delta={"stop_reason": "end_turn"}, usage=usage)
    word = event("content_block_delta", index=0, delta={"type": "text_delta", "text": " word"})
    whole = message | {"content": [{"type": "text", "text": TEXT}], "stop_reason": "end_turn", "usage": usage}
    return whole, [start, *[word] * EVENTS, end + event("message_stop")]


def _framed(whole, events):
    body = json.dumps(whole).encode()
    reply = b"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: %d\r\n\r\n%b" % (len(body), body)
    chunks = [b"%x\r\n%b\r\n" % (len(event), event) for event in events]
    chunks[0] = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n" + chunks[0]
    chunks[-1] += b"0\r\n\r\n"
    return reply, chunks


CHAT, MESSAGES = _framed(*_chat()), _framed(*_messages())


async def _serve(reader, writer):
    try:
        while True:
            head = await reader.readuntil(b"\r\n\r\n")
            body = await reader.readexactly(int(re.search(rb"(?i)content-length: *(\d+)", head)[1]))
            reply, chunks = MESSAGES if b"/messages " in head else CHAT
            if b'"stream":true' not in body:
                writer.write(reply)
                continue
            for chunk in chunks:
                writer.write(chunk)
                await asyncio.sleep(SECONDS_BETWEEN_EVENTS)
    except (asyncio.IncompleteReadError, ConnectionError):
        writer.close()


async def main(port):
    server = await asyncio.start_server(_serve, "127.0.0.1", port, limit=1 << 20)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1])))
