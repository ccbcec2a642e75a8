"""A scripted reply, spelled in each provider's format."""

from tests.rig.replies_parts import (
    CHAT,
    CONVERSE,
    GEMINI,
    MESSAGES,
    RESPONSES,
    Call,
    Redacted,
    Thought,
    data,
    event_frame,
    named,
)


def _deltas(text):
    return [text] if isinstance(text, str) else text


class _Writer:
    reasons: tuple  # for a stop, a tool call, the length limit and a filter

    def __init__(self, parts, tokens, finish, model):
        self.parts, self.tokens, self.model = parts, tokens, model
        self.calls = [part for part in parts if isinstance(part, Call)]
        ending = "tools" if self.calls and finish == "stop" else finish
        self.reason = self.reasons[("stop", "tools", "length", "filter").index(ending)]


class _Chat(_Writer):
    reasons = ("stop", "tool_calls", "length", "content_filter")

    def whole(self):
        text = "".join("".join(part) for part in self.parts if isinstance(part, str | list))
        message = {"role": "assistant", "content": text or None}
        if thought := "".join(part.text for part in self.parts if isinstance(part, Thought)):
            message["reasoning_content"] = thought
        if self.calls:
            message["tool_calls"] = [self._call(call, call.text) for call in self.calls]
        return self._wrap("chat.completion", [{"index": 0, "message": message, "finish_reason": self.reason}], True)

    def stream(self):
        yield self._chunk({"role": "assistant", "content": ""})
        index = 0
        for part in self.parts:
            if isinstance(part, Call):
                yield self._chunk({"tool_calls": [{"index": index} | self._call(part, "")]})
                for piece in part.fragments:
                    yield self._chunk({"tool_calls": [{"index": index, "function": {"arguments": piece}}]})
                index += 1
            elif isinstance(part, Thought):
                yield self._chunk({"reasoning_content": part.text})
            elif not isinstance(part, Redacted):
                yield from (self._chunk({"content": piece}) for piece in _deltas(part))
        yield self._chunk({}, self.reason)
        if self.tokens:
            yield data(self._wrap("chat.completion.chunk", [], True))
        yield b"data: [DONE]\n\n"

    def _call(self, call, arguments):
        return {"id": call.id, "type": "function", "function": {"name": call.name, "arguments": arguments}}

    def _chunk(self, delta, reason=None):
        return data(self._wrap("chat.completion.chunk", [{"index": 0, "delta": delta, "finish_reason": reason}], False))

    def _wrap(self, kind, choices, has_usage):
        reply = {"id": "chatcmpl-1", "object": kind, "created": 1, "model": self.model, "choices": choices}
        if has_usage and (tokens := self.tokens):
            reply["usage"] = {
                "prompt_tokens": tokens.all_input,
                "completion_tokens": tokens.all_output,
                "total_tokens": tokens.all_input + tokens.all_output,
                "prompt_tokens_details": {"cached_tokens": tokens.cache_read, "cache_write_tokens": tokens.written},
                "completion_tokens_details": {"reasoning_tokens": tokens.reasoning},
            }
        return reply


class _Responses(_Writer):
    reasons = (None, None, "max_output_tokens", "content_filter")

    def whole(self):
        tokens = self.tokens
        return self._begun() | {
            "status": "incomplete" if self.reason else "completed",
            "incomplete_details": self.reason and {"reason": self.reason},
            "output": [self._item(part, index) for index, part in enumerate(self.parts)],
            "usage": tokens
            and {
                "input_tokens": tokens.all_input,
                "input_tokens_details": {"cached_tokens": tokens.cache_read, "cache_write_tokens": tokens.written},
                "output_tokens": tokens.all_output,
                "output_tokens_details": {"reasoning_tokens": tokens.reasoning},
                "total_tokens": tokens.all_input + tokens.all_output,
            },
        }

    def stream(self):
        for number, (kind, fields) in enumerate(self._events()):
            yield named(f"response.{kind}", sequence_number=number, **fields)

    def _events(self):
        yield "created", {"response": self._begun()}
        for index, part in enumerate(self.parts):
            item = self._item(part, index)
            at = {"item_id": item["id"], "output_index": index}
            empty = {key: type(item[key])() for key in ("arguments", "content", "summary") if key in item}
            yield "output_item.added", {"output_index": index, "item": item | empty}
            if isinstance(part, Call):
                yield from (("function_call_arguments.delta", at | {"delta": piece}) for piece in part.fragments)
            elif isinstance(part, Thought) and part.text:
                at["summary_index"] = 0
                yield "reasoning_summary_part.added", at | {"part": {"type": "summary_text", "text": ""}}
                yield "reasoning_summary_text.delta", at | {"delta": part.text}
            elif isinstance(part, str | list):
                at["content_index"] = 0
                yield "content_part.added", at | {"part": item["content"][0] | {"text": ""}}
                yield from (("output_text.delta", at | {"delta": piece, "logprobs": []}) for piece in _deltas(part))
            yield "output_item.done", {"output_index": index, "item": item}
        yield "incomplete" if self.reason else "completed", {"response": self.whole()}

    def _begun(self):
        fixed = {"object": "response", "created_at": 1, "parallel_tool_calls": True, "tool_choice": "auto", "tools": []}
        return fixed | {"id": "resp_1", "model": self.model, "status": "in_progress", "output": []}

    def _item(self, part, index):
        if isinstance(part, Call):
            return {
                "type": "function_call",
                "id": f"fc_{index}",
                "call_id": part.id,
                "name": part.name,
                "arguments": part.text,
            }
        if isinstance(part, Thought | Redacted):
            text, secret = (part.text, part.signature) if isinstance(part, Thought) else ("", part.data)
            summary = [{"type": "summary_text", "text": text}] if text else []
            return {"type": "reasoning", "id": f"rs_{index}", "summary": summary, "encrypted_content": secret}
        content = [{"type": "output_text", "text": "".join(part), "annotations": []}]
        return {"type": "message", "id": f"msg_{index}", "role": "assistant", "status": "completed", "content": content}


class _Messages(_Writer):
    reasons = ("end_turn", "tool_use", "max_tokens", "refusal")

    def whole(self):
        tokens = self.tokens
        usage = {
            "input_tokens": tokens.input,
            "cache_read_input_tokens": tokens.cache_read,
            "cache_creation_input_tokens": tokens.written,
            "cache_creation": {
                "ephemeral_5m_input_tokens": tokens.cache_write,
                "ephemeral_1h_input_tokens": tokens.cache_write_1h,
            },
            "output_tokens": tokens.all_output,
            "output_tokens_details": {"thinking_tokens": tokens.reasoning},
        }
        fixed = {"id": "msg_1", "type": "message", "role": "assistant", "model": self.model, "stop_sequence": None}
        return fixed | {
            "content": [self._block(part) for part in self.parts],
            "stop_reason": self.reason,
            "usage": usage,
        }

    def stream(self):
        message = self.whole()
        early = message["usage"] | {"output_tokens": 2, "output_tokens_details": None}
        yield named("message_start", message=message | {"content": [], "stop_reason": None, "usage": early})
        for index, part in enumerate(self.parts):
            block = self._block(part)
            empty = {key: type(block[key])() for key in ("text", "thinking", "signature", "input") if key in block}
            yield named("content_block_start", index=index, content_block=block | empty)
            yield from (named("content_block_delta", index=index, delta=delta) for delta in self._block_deltas(part))
            yield named("content_block_stop", index=index)
        totals = {key: value for key, value in message["usage"].items() if key != "cache_creation"}
        yield named("message_delta", delta={"stop_reason": self.reason, "stop_sequence": None}, usage=totals)
        yield named("message_stop")

    def _block(self, part):
        if isinstance(part, Call):
            return {"type": "tool_use", "id": part.id, "name": part.name, "input": part.arguments}
        if isinstance(part, Thought):
            return {"type": "thinking", "thinking": part.text, "signature": part.signature or ""}
        if isinstance(part, Redacted):
            return {"type": "redacted_thinking", "data": part.data}
        return {"type": "text", "text": "".join(part)}

    def _block_deltas(self, part):
        if isinstance(part, Call):
            return [{"type": "input_json_delta", "partial_json": piece} for piece in part.fragments]
        if isinstance(part, Thought):
            return [
                {"type": "thinking_delta", "thinking": part.text},
                {"type": "signature_delta", "signature": part.signature or ""},
            ]
        return [] if isinstance(part, Redacted) else [{"type": "text_delta", "text": piece} for piece in _deltas(part)]


class _Gemini(_Writer):
    reasons = ("STOP", "STOP", "MAX_TOKENS", "SAFETY")

    def whole(self):
        return self._wrap([piece for part in self.parts for piece in self._pieces(part)], is_last=True)

    def stream(self):
        chunks = [self._wrap([piece], is_last=False) for part in self.parts for piece in self._pieces(part)]
        return (data(chunk).replace(b"\n", b"\r\n") for chunk in [*chunks, self._wrap([], is_last=True)])

    def _pieces(self, part):
        signed = {"thoughtSignature": part.signature} if getattr(part, "signature", None) else {}
        if isinstance(part, Call):
            return [{"functionCall": {"name": part.name, "args": part.arguments}} | signed]
        if isinstance(part, Thought):
            return [{"text": part.text, "thought": True} | signed]
        return [] if isinstance(part, Redacted) else [{"text": piece} for piece in _deltas(part)]

    def _wrap(self, parts, is_last):
        candidate = {"content": {"role": "model", "parts": parts}} if parts else {}
        reply = {
            "candidates": [candidate | ({"finishReason": self.reason} if is_last else {})],
            "modelVersion": self.model,
        }
        if is_last and (tokens := self.tokens):
            reply["usageMetadata"] = {
                "promptTokenCount": tokens.all_input,
                "cachedContentTokenCount": tokens.cache_read,
                "candidatesTokenCount": tokens.output,
                "thoughtsTokenCount": tokens.reasoning,
                "totalTokenCount": tokens.all_input + tokens.all_output,
            }
        return reply


class _Converse(_Writer):
    reasons = ("end_turn", "tool_use", "max_tokens", "content_filtered")

    def whole(self):
        tokens = self.tokens
        usage = {
            "inputTokens": tokens.input,
            "outputTokens": tokens.all_output,
            "totalTokens": tokens.all_input + tokens.all_output,
            "cacheReadInputTokens": tokens.cache_read,
            "cacheWriteInputTokens": tokens.written,
            "cacheDetails": [
                {"ttl": "1h", "inputTokens": tokens.cache_write_1h},
                {"ttl": "5m", "inputTokens": tokens.cache_write},
            ],
        }
        message = {"role": "assistant", "content": [self._block(part) for part in self.parts]}
        return {"output": {"message": message}, "stopReason": self.reason, "usage": usage, "metrics": {"latencyMs": 1}}

    def stream(self):
        yield event_frame("messageStart", role="assistant")
        for index, part in enumerate(self.parts):
            if isinstance(part, Call):
                start = {"toolUse": {"toolUseId": part.id, "name": part.name}}
                yield event_frame("contentBlockStart", contentBlockIndex=index, start=start)
            for delta in self._block_deltas(part):
                yield event_frame("contentBlockDelta", contentBlockIndex=index, delta=delta)
            yield event_frame("contentBlockStop", contentBlockIndex=index)
        yield event_frame("messageStop", stopReason=self.reason)
        yield event_frame("metadata", usage=self.whole()["usage"], metrics={"latencyMs": 1})

    def _block(self, part):
        if isinstance(part, Call):
            return {"toolUse": {"toolUseId": part.id, "name": part.name, "input": part.arguments}}
        if isinstance(part, Thought):
            return {"reasoningContent": {"reasoningText": {"text": part.text, "signature": part.signature}}}
        if isinstance(part, Redacted):
            return {"reasoningContent": {"redactedContent": part.data}}
        return {"text": "".join(part)}

    def _block_deltas(self, part):
        if isinstance(part, Call):
            return [{"toolUse": {"input": piece}} for piece in part.fragments]
        if isinstance(part, Thought):
            return [{"reasoningContent": {"text": part.text}}, {"reasoningContent": {"signature": part.signature}}]
        return [self._block(part)] if isinstance(part, Redacted) else [{"text": piece} for piece in _deltas(part)]


WRITERS = {CHAT: _Chat, RESPONSES: _Responses, MESSAGES: _Messages, GEMINI: _Gemini, CONVERSE: _Converse}
