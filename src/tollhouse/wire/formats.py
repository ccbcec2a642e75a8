"""Each format's readers and writers, in one table for the doors and one for the providers."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from tollhouse.wire.chat import patch as chat_patch
from tollhouse.wire.chat import read_request as chat_in
from tollhouse.wire.chat import write_reply as chat_reply
from tollhouse.wire.chat import write_request as chat_out
from tollhouse.wire.chat.read_reply import ChatReader
from tollhouse.wire.contract import Call, Format, Target
from tollhouse.wire.converse import write_request as converse_out
from tollhouse.wire.converse.read_reply import ConverseReader
from tollhouse.wire.gemini import write_request as gemini_out
from tollhouse.wire.gemini.read_reply import GeminiReader
from tollhouse.wire.jsontext import Fields, Json
from tollhouse.wire.messages import patch as messages_patch
from tollhouse.wire.messages import read_request as messages_in
from tollhouse.wire.messages import write_reply as messages_reply
from tollhouse.wire.messages import write_request as messages_out
from tollhouse.wire.messages.read_reply import MessagesReader
from tollhouse.wire.neutral import Prompt, Reply, Tool
from tollhouse.wire.notes import Notes
from tollhouse.wire.readers import Reader
from tollhouse.wire.responses import patch as responses_patch
from tollhouse.wire.responses import read_request as responses_in
from tollhouse.wire.responses import write_reply as responses_reply
from tollhouse.wire.responses import write_request as responses_out
from tollhouse.wire.responses.read_reply import ResponsesReader
from tollhouse.wire.sinks import Sink, StreamWriter


class Door(NamedTuple):
    read_request: Callable[[Fields, Notes], Prompt]
    patch_request: Callable[[Fields, Call, Target, Notes], None]
    write_reply: Callable[[Reply, Call], bytes]
    stream_writer: Callable[[str, Call], StreamWriter]


class Upstream(NamedTuple):
    write_request: Callable[[Prompt, Target, Notes], Json]
    reader: Callable[[Sink, Target, Mapping[str, Tool]], Reader]


DOORS = {
    Format.CHAT: Door(chat_in.read_request, chat_patch.patch_request, chat_reply.write_reply, chat_reply.ChatStream),
    Format.RESPONSES: Door(
        responses_in.read_request,
        responses_patch.patch_request,
        responses_reply.write_reply,
        responses_reply.ResponsesStream,
    ),
    Format.MESSAGES: Door(
        messages_in.read_request,
        messages_patch.patch_request,
        messages_reply.write_reply,
        messages_reply.MessagesStream,
    ),
}
UPSTREAMS = {
    Format.CHAT: Upstream(chat_out.write_request, ChatReader),
    Format.RESPONSES: Upstream(responses_out.write_request, ResponsesReader),
    Format.MESSAGES: Upstream(messages_out.write_request, MessagesReader),
    Format.GEMINI: Upstream(gemini_out.write_request, GeminiReader),
    Format.CONVERSE: Upstream(converse_out.write_request, ConverseReader),
}
