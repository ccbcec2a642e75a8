"""A Responses request, patched for a provider that speaks Responses."""

import re

from tollhouse.wire.contract import Call, Target
from tollhouse.wire.errors import ErrorClass, GatewayError, invalid
from tollhouse.wire.jsontext import UNREADABLE, Fields, Json, decode, encode, objects_in, present
from tollhouse.wire.neutral import Thinking
from tollhouse.wire.notes import Notes
from tollhouse.wire.opaque import MARK, MARK_BYTES, bare_id
from tollhouse.wire.patching import is_forced, patch_controls
from tollhouse.wire.responses.write_request import output_limit

_ENCRYPTED_REASONING = "reasoning.encrypted_content"
_UNREADABLE_REASONING = re.compile(r"encrypted[ _]content", re.IGNORECASE)
_FOLLOW_REASONING = ("message", "function_call", "custom_tool_call")


def patch_request(fields: Fields, call: Call, target: Target, notes: Notes) -> None:
    asked = Thinking(effort) if (effort := call.effort()) else None
    forces_tool = is_forced(fields.get("tool_choice"))
    controls = patch_controls(fields, call, target, asked, forces_tool, notes)
    fields.put("max_output_tokens", output_limit(controls.max_tokens, notes))
    if forces_tool and not controls.forces_tool:
        fields["tool_choice"] = "auto"
    if target.profile.thinking == "none":
        _drop_reasoning(fields)
    elif controls.thinking != asked:
        rest = {key: value for key, value in fields.mapping("reasoning").items() if key != "effort"}
        fields.put("reasoning", rest | present(effort=controls.thinking and controls.thinking.effort) or None)
    if target.system_prompt:
        if not isinstance(own := fields.get("instructions"), str | None):
            raise invalid("`instructions` must be a string.", "instructions")
        fields["instructions"] = "\n\n".join(filter(None, [target.system_prompt, own]))
    if MARK_BYTES in call.body and isinstance(fields.get("input"), list):
        fields["input"] = [kept for item in fields.objects("input") if (kept := _unsealed(item)) is not None]


def without_unreadable_reasoning(body: bytes, error: GatewayError, notes: Notes) -> bytes | None:
    """Encrypted reasoning is bound to one account at one host, and after a fallback the history holds another's."""
    if error.kind is not ErrorClass.INVALID_REQUEST or not _UNREADABLE_REASONING.search(error.message):
        return None
    try:
        request = decode(body)
    except UNREADABLE:
        return None
    items = objects_in(request.get("input"))
    kept = [item for item in items if item.get("type") != "reasoning"]
    if len(kept) == len(items):
        return None
    for item in kept:
        if item.get("type") in _FOLLOW_REASONING:  # with its id, it would be refused for lacking its reasoning
            item.pop("id", None)
    notes.add("Dropped earlier reasoning that this provider could not decrypt")
    return encode(request | {"input": kept})


def _drop_reasoning(fields: Fields) -> None:
    fields.put("reasoning", None)
    if isinstance(include := fields.get("include"), list) and _ENCRYPTED_REASONING in include:
        fields.put("include", [name for name in include if name != _ENCRYPTED_REASONING] or None)


def _unsealed(item: Json) -> Json | None:
    """An item from a translated turn, without the gateway's ids and without another provider's reasoning."""
    is_ours = MARK in str(item.get("id"))
    if item.get("type") == "reasoning":
        return None if is_ours or str(item.get("encrypted_content")).startswith(MARK) else item
    if is_ours and item.get("type") != "item_reference":
        del item["id"]
    if isinstance(call_id := item.get("call_id"), str):
        item["call_id"] = bare_id(call_id)
    return item
