"""A Messages request, patched for a provider that speaks Messages."""

from msgspec.structs import replace

from tollhouse.wire.contract import Call, Operation, Target
from tollhouse.wire.errors import invalid
from tollhouse.wire.jsontext import Fields, Json, objects_in, present
from tollhouse.wire.messages import hosts
from tollhouse.wire.messages.read_request import read_thinking
from tollhouse.wire.messages.write_request import output_limit, write_thinking
from tollhouse.wire.neutral import NO_THINKING, Thinking
from tollhouse.wire.notes import Notes
from tollhouse.wire.opaque import MARK_BYTES, bare_id, unseal
from tollhouse.wire.patching import is_forced, patch_controls
from tollhouse.wire.profile import Profile
from tollhouse.wire.turns import FILLER

_ATTRIBUTION = "x-anthropic-billing-header"


def patch_request(fields: Fields, call: Call, target: Target, notes: Notes) -> None:
    if hosts.api_version(call) >= hosts.VERSION_WITHOUT_SAMPLING and not hosts.is_on_vertex(target):
        refused = target.profile.refused_fields | {"top_k"}
        profile = replace(target.profile, supports_temperature=False, supports_top_p=False, refused_fields=refused)
        target = replace(target, profile=profile)
    if MARK_BYTES in call.body or b'"redacted_thinking"' in call.body:
        fields["messages"] = _without_foreign_data(fields.objects("messages"), target.issuer)
    if target.system_prompt:
        fields["system"] = _with_system_prompt(fields.get("system"), target.system_prompt)
    _patch_parameters(fields, call, target, notes)


def _patch_parameters(fields: Fields, call: Call, target: Target, notes: Notes) -> None:
    profile, asked, choice = target.profile, read_thinking(fields), fields.mapping("tool_choice")
    controls = patch_controls(fields, call, target, asked, is_forced(choice), notes)
    if call.operation is Operation.GENERATE:
        fields["max_tokens"] = output_limit(controls, profile)
    if is_forced(choice) and not controls.forces_tool:
        fields["tool_choice"] = present(type="auto", disable_parallel_tool_use=choice.get("disable_parallel_tool_use"))
    if controls.thinking != asked or (asked == NO_THINKING and profile.thinking_off):
        _patch_thinking(fields, controls.thinking, asked, profile)


def _patch_thinking(fields: Fields, fitted: Thinking | None, asked: Thinking | None, profile: Profile) -> None:
    written, given = write_thinking(fitted, profile), fields.mapping("thinking")
    thinking = written.get("thinking")
    if thinking and fitted != NO_THINKING:  # `display` and whatever else the caller set stay
        thinking |= {key: value for key, value in given.items() if key not in ("type", "budget_tokens")}
    fields.put("thinking", thinking)
    if fitted != NO_THINKING or not profile.efforts or set(profile.efforts) == {"none"}:
        config = {key: value for key, value in fields.mapping("output_config").items() if key != "effort"}
        fields.put("output_config", config | written.get("output_config", {}) or None)
    if fitted == NO_THINKING != asked and (management := fields.mapping("context_management")):
        # Anthropic refuses an edit that clears thinking when there is none.
        edits = [edit for edit in objects_in(management.get("edits")) if "thinking" not in str(edit.get("type"))]
        fields.put("context_management", management | {"edits": edits} if edits else None)


def _with_system_prompt(system: object, prompt: str) -> list[object]:
    blocks = [{"type": "text", "text": system}] if system and isinstance(system, str) else system or []
    if not isinstance(blocks, list):
        raise invalid("`system` must be a string or a list of text blocks.", "system")
    # Anthropic removes Claude Code's attribution block only while it comes first.
    position = int(any(str(block.get("text")).startswith(_ATTRIBUTION) for block in objects_in(blocks[:1])))
    return [*blocks[:position], {"type": "text", "text": prompt}, *blocks[position:]]


def _without_foreign_data(messages: list[Json], issuer: str) -> list[Json]:
    """Earlier turns may have been answered by another provider, whose signatures this one would refuse."""
    for message in messages:
        if (blocks := objects_in(message.get("content"))) and len(blocks) == len(message["content"]):
            kept = [block for block in blocks if _unsealed(block, issuer)]
            message["content"] = kept or [{"type": "text", "text": FILLER}]
    return messages


def _unsealed(block: Json, issuer: str) -> bool:
    for key in ("id", "tool_use_id"):
        if isinstance(block.get(key), str):
            block[key] = bare_id(block[key])
    key = {"thinking": "signature", "redacted_thinking": "data"}.get(str(block.get("type")), "")
    if opaque := unseal(str(block.get(key))):
        block[key] = opaque.data
    if key == "data" and isinstance(block.get(key), str):
        block[key] = hosts.redacted_for_anthropic(block[key])
    return opaque is None or (opaque.issuer == issuer and bool(opaque.data))
