"""What the patches of all three doors share."""

from tollhouse.wire.contract import Call, Target
from tollhouse.wire.controls import asked_controls, fit_controls, refused_fields
from tollhouse.wire.jsontext import Fields
from tollhouse.wire.neutral import Controls, Thinking
from tollhouse.wire.notes import Notes


def patch_controls(
    fields: Fields, call: Call, target: Target, thinking: Thinking | None, forces_tool: bool, notes: Notes
) -> Controls:
    """Set the sampling fields and remove refused ones. The door's patch spells the rest of what is returned."""
    profile = target.profile
    # Where nothing is known of a model's reasoning, the caller knows better.
    is_unknown = profile.efforts is None and profile.thinking == "effort"
    controls = asked_controls(call, target, None if is_unknown else thinking, forces_tool)
    fit_controls(controls, profile, notes)
    if is_unknown:
        controls.thinking = thinking
    fields.put("temperature", controls.temperature)
    fields.put("top_p", controls.top_p)
    if refused := refused_fields(controls, profile).intersection(fields.raw):
        notes.dropped(refused)
        for name in refused:
            del fields.raw[name]
    return controls


def is_forced(tool_choice: object) -> bool:
    if isinstance(tool_choice, dict):
        return tool_choice.get("type") in ("function", "custom", "tool", "any")
    return tool_choice in ("required", "any")
