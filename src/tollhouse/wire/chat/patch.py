"""A Chat Completions request, patched for a provider that speaks Chat."""

from tollhouse.wire.chat.write_request import issued_details, write_thinking
from tollhouse.wire.contract import Call, Target
from tollhouse.wire.fitting import json_wish
from tollhouse.wire.jsontext import Fields, Json, objects_in
from tollhouse.wire.neutral import NO_THINKING, Thinking
from tollhouse.wire.notes import Notes
from tollhouse.wire.opaque import MARK_BYTES, bare_id, unseal
from tollhouse.wire.patching import is_forced, patch_controls
from tollhouse.wire.profile import Profile
from tollhouse.wire.toolnames import CallIds

_OUTPUT_LIMITS = ("max_completion_tokens", "max_tokens")


def patch_request(fields: Fields, call: Call, target: Target, notes: Notes) -> None:
    profile = target.profile
    _patch_parameters(fields, call, target, notes)
    if call.stream:
        fields["stream_options"] = fields.mapping("stream_options") | {"include_usage": True}
    elif "stream_options" in fields:
        fields.put("stream_options", None)
    if not profile.supports_json_schema:
        _ask_for_schema_in_words(fields, notes)
    if _needs_tidying(call, profile):
        fields["messages"] = _tidied(fields.objects("messages"), target, notes)
    if target.system_prompt:
        fields.prepend("messages", {"role": "system", "content": target.system_prompt})
    if profile.seed_field != "seed" and "seed" in fields:
        fields.raw[profile.seed_field] = fields.raw.pop("seed")
    if profile.only_fields is not None:
        unknown = fields.raw.keys() - profile.only_fields
        notes.dropped(name for name in unknown - {"stream_options"} if fields.get(name) is not None)
        for name in unknown:
            del fields.raw[name]


def _patch_parameters(fields: Fields, call: Call, target: Target, notes: Notes) -> None:
    profile, effort = target.profile, call.effort()
    asked = Thinking(effort) if effort else None
    if profile.thinking_off and fields.mapping("thinking").get("type") == profile.thinking_off:
        asked = NO_THINKING
    forces_tool = is_forced(fields.get("tool_choice"))
    controls = patch_controls(fields, call, target, asked, forces_tool, notes)
    if controls.thinking != asked or (asked == NO_THINKING and profile.thinking_off):
        fields.put("reasoning_effort", None)
        for name, value in write_thinking(controls.thinking, profile).items():
            fields[name] = value
    if forces_tool and not controls.forces_tool:
        fields["tool_choice"] = "auto"
    given = [name for name in _OUTPUT_LIMITS if fields.raw.pop(name, None) is not None]
    if controls.max_tokens is not None:
        fields[profile.max_tokens_field or next(iter(given), "max_tokens")] = controls.max_tokens


def _ask_for_schema_in_words(fields: Fields, notes: Notes) -> None:
    match fields.get("response_format"):
        case {"type": "json_schema", "json_schema": {"schema": dict(schema)}}:
            fields["response_format"] = {"type": "json_object"}
            fields.prepend("messages", {"role": "system", "content": json_wish(schema, notes)})


def _needs_tidying(call: Call, profile: Profile) -> bool:
    return (
        profile.only_message_fields is not None
        or profile.tool_ids != "any"
        or (profile.needs_reasoning_field and "tools" in call.fields)
        or (not profile.supports_developer_role and b'"developer"' in call.body)
        or MARK_BYTES in call.body
    )


def _tidied(messages: list[Json], target: Target, notes: Notes) -> list[Json]:
    profile, ids = target.profile, CallIds(target)
    is_strict = profile.tool_ids != "any"
    for message in messages:
        if message.get("role") == "developer" and not profile.supports_developer_role:
            message["role"] = "system"
        for call in objects_in(message.get("tool_calls")):
            if isinstance(call_id := call.get("id"), str):
                call["id"] = ids.of_call(bare_id(call_id)) if is_strict else bare_id(call_id)
        if isinstance(call_id := message.get("tool_call_id"), str):
            message["tool_call_id"] = ids.of_result(bare_id(call_id)) if is_strict else bare_id(call_id)
        _unseal_details(message, target.issuer)
        if profile.needs_reasoning_field and profile.reasoning_field and message.get("role") == "assistant":
            message[profile.reasoning_field] = message.get(profile.reasoning_field) or ""
        if profile.only_message_fields is not None:
            _keep_known(message, profile.only_message_fields, profile, notes)
    return messages


def _unseal_details(message: Json, issuer: str) -> None:
    """Signatures from a translated turn: this host gets its own back, and nobody else's."""
    details = objects_in(message.get("reasoning_details"))
    seals = [unseal(str(detail.get("signature") or detail.get("data"))) for detail in details]
    if not any(seals):
        return
    kept: list[object] = []
    for detail, opaque in zip(details, seals, strict=True):
        kept += [detail] if opaque is None else issued_details(opaque) if opaque.issuer == issuer else []
    message["reasoning_details"] = kept
    if not kept:
        del message["reasoning_details"]


def _keep_known(message: Json, known: frozenset[str], profile: Profile, notes: Notes) -> None:
    unknown = message.keys() - known - ({"name"} if message.get("role") == "tool" else set())
    notes.dropped(f"messages[].{name}" for name in unknown if message.pop(name))
    for part in objects_in(message.get("content")):
        notes.dropped(name for name in ("cache_control", "prompt_cache_breakpoint") if part.pop(name, None))
        match part:
            case {"type": "file", "file": {"file_data": str(data)}} if profile.chat_documents == "document_url":
                part.clear()
                part |= {"type": "document_url", "document_url": data}
