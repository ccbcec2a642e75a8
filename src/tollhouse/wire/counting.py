"""Counting a request's input tokens: the provider's count where it has one, else an estimate."""

from msgspec import Struct, field
from msgspec.json import Decoder

from tollhouse.wire.contract import Call, Format, Target
from tollhouse.wire.errors import nonsense
from tollhouse.wire.jsontext import UNREADABLE, Json, encode
from tollhouse.wire.messages import hosts
from tollhouse.wire.plain import PlainExchange
from tollhouse.wire.requests import provider_request
from tollhouse.wire.survey import tokens_in
from tollhouse.wire.usage import Count, Usage


class _Counted(Struct):
    input_tokens: Count = None
    gemini: Count = field(name="totalTokens", default=None)
    converse: Count = field(name="inputTokens", default=None)


_decode = Decoder(_Counted).decode
_VERBS = {Format.GEMINI: "countTokens", Format.CONVERSE: "count-tokens"}
_NOT_COUNTED = ("max_tokens", "stream", "temperature", "top_p", "top_k", "stop_sequences", "metadata")
_COUNTED = {
    Format.RESPONSES: ("model", "input", "tools", "tool_choice", "parallel_tool_calls", "reasoning", "text"),
    Format.GEMINI: ("contents", "systemInstruction", "tools"),
    Format.CONVERSE: ("messages", "system", "toolConfig", "additionalModelRequestFields"),
}


class TokenCount(PlainExchange):
    def __init__(self, call: Call, target: Target) -> None:
        super().__init__(call)
        self._reply: bytes | None = None
        if not target.profile.supports_token_count or target.format is Format.CHAT:
            added = tokens_in(len(target.system_prompt or ""))
            self._usage = Usage(call.estimate_input_tokens() + added, is_estimated=True)
            self._reply = encode({"input_tokens": self._usage.input_tokens})
            self._notes.add("The token count is an estimate: this provider has no count of its own")
            return
        self._usage = Usage()
        self._is_relayed = target.format is call.door
        self.bodies = (encode(_counting_body(provider_request(call, target, self._notes)[0], target)),)
        self.verb = _VERBS.get(target.format)
        if target.format is Format.MESSAGES:
            self.headers = hosts.provider_headers(call, target, self._notes)

    def feed(self, data: bytes) -> bytes:
        try:
            counted = _decode(data)
        except UNREADABLE as error:
            raise nonsense(error) from None
        count = next((n for n in (counted.input_tokens, counted.gemini, counted.converse) if n is not None), None)
        if count is None:
            raise nonsense("it has no token count")
        self._usage = Usage(count)
        self._reply = data if self._is_relayed else encode({"input_tokens": count})
        return b""

    def finish(self) -> bytes:
        if self._reply is None:
            raise nonsense("it is empty")
        self.is_done = True
        return self._reply

    def usage(self) -> Usage:
        return self._usage


def _counting_body(body: Json, target: Target) -> Json:
    if target.format is Format.MESSAGES:
        return {name: value for name, value in body.items() if name not in _NOT_COUNTED}
    counted = {name: body[name] for name in _COUNTED[target.format] if name in body}
    if target.format is Format.CONVERSE:
        return {"input": {"converse": counted}}
    if target.format is Format.GEMINI and target.kind != "vertex":
        return {"generateContentRequest": {"model": f"models/{target.model.removeprefix('models/')}"} | counted}
    return counted
