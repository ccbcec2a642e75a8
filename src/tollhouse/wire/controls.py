"""Fitting sampling, reasoning and the output limit to a model. Translated and passed-on requests share these rules."""

from collections.abc import Sequence

from tollhouse.wire.contract import Call, Target
from tollhouse.wire.neutral import NO_THINKING, Controls, Thinking
from tollhouse.wire.notes import Notes, quoted
from tollhouse.wire.profile import Profile

# Efforts from least to most, with the thinking budget that stands for each.
BUDGETS = {"minimal": 1024, "low": 2048, "medium": 8192, "high": 16384, "xhigh": 24576, "max": 32000}

_COMMON_EFFORTS = ("low", "medium", "high")
_SAMPLING_FIELDS = frozenset(
    {"top_k", "presence_penalty", "frequency_penalty", "logit_bias", "logprobs", "top_logprobs"}
)


def asked_controls(call: Call, target: Target, thinking: Thinking | None, forces_tool: bool) -> Controls:
    settings = {**call.settings, **target.settings}
    limit = settings.get("max_tokens")
    return Controls(
        settings.get("temperature"), settings.get("top_p"), None if limit is None else int(limit), thinking, forces_tool
    )


def fit_controls(controls: Controls, profile: Profile, notes: Notes) -> None:
    ceiling = profile.max_output_tokens
    if ceiling and controls.max_tokens and controls.max_tokens > ceiling:
        controls.max_tokens = ceiling
        notes.add(f"Lowered the output limit to the model's {ceiling}")
    if controls.thinking is not None:
        controls.thinking = _fit_thinking(controls.thinking, controls.max_tokens or ceiling, profile, notes)
    if controls.forces_tool:
        _fit_forced_tool(controls, profile, notes)
    if controls.temperature is not None or controls.top_p is not None:
        _fit_sampling(controls, profile, notes)


def refused_fields(controls: Controls, profile: Profile) -> frozenset[str]:
    if not profile.supports_sampling_while_reasoning and is_reasoning(controls.thinking, profile):
        return profile.refused_fields | _SAMPLING_FIELDS
    return profile.refused_fields


def is_reasoning(thinking: Thinking | None, profile: Profile) -> bool:
    if thinking is None or (thinking.is_implied and profile.thinking != "effort"):
        return profile.reasons_by_default
    return thinking != NO_THINKING


def nearest_effort(effort: str, profile: Profile, notes: Notes) -> str | None:
    offered = _COMMON_EFFORTS if profile.efforts is None else [name for name in profile.efforts if name != "none"]
    if effort in offered:
        return effort
    if not offered or effort not in BUDGETS:
        notes.add(f"Dropped the effort {quoted(effort)}: not supported by this model")
        return None
    nearest = _nearest(BUDGETS[effort], offered)
    notes.add(f"Sent the effort `{nearest}` for `{effort}`, which this model does not take")
    return nearest


def _nearest(budget: int, efforts: Sequence[str]) -> str:
    return min(efforts, key=lambda effort: abs(BUDGETS[effort] - budget))


def _fit_thinking(asked: Thinking, limit: int | None, profile: Profile, notes: Notes) -> Thinking | None:
    if asked.effort == "none":
        if "none" in (profile.efforts or ()):
            return NO_THINKING
        if not profile.reasons_by_default:
            return None
        notes.add("This model cannot stop reasoning, so it was asked for the least")
        return _fit_thinking(Thinking("minimal"), limit, profile, Notes())
    if profile.thinking == "none":
        notes.dropped(["reasoning"])
        return None
    if asked.is_implied and asked.effort and profile.thinking != "effort":
        effort = nearest_effort(asked.effort, profile, notes)
        return Thinking(effort, is_implied=True) if effort else None
    if profile.thinking == "budget" or (profile.thinking == "adaptive_or_budget" and asked.budget):
        return _fit_budget(asked, limit, profile, notes)
    if asked.effort:
        return Thinking(nearest_effort(asked.effort, profile, notes))
    if asked.budget:
        notes.add("Sent the thinking budget as an effort")
        return Thinking(nearest_effort(_nearest(asked.budget, _COMMON_EFFORTS), profile, Notes()))
    if profile.thinking == "effort" and profile.efforts and not profile.reasons_by_default:
        return Thinking(nearest_effort("medium", profile, Notes()))
    return Thinking()


def _fit_budget(asked: Thinking, limit: int | None, profile: Profile, notes: Notes) -> Thinking | None:
    least = profile.min_thinking_budget
    budget = asked.budget or BUDGETS.get(asked.effort or "", BUDGETS["medium"])
    budget = max(least, min(budget, profile.max_thinking_budget or budget))
    if limit is not None and limit <= least:
        notes.add(f"Dropped thinking: it needs an output limit above {least}")
        return NO_THINKING if "none" in (profile.efforts or ()) else None
    if limit is not None and (budget >= limit or not asked.budget):
        budget = max(least, min(budget, limit * 3 // 4))  # leaves room for the answer
    if budget != asked.budget:
        notes.add(f"Sent a thinking budget of {budget} tokens")
    return Thinking(asked.effort if asked.effort in (profile.efforts or ()) else None, budget)


def _fit_forced_tool(controls: Controls, profile: Profile, notes: Notes) -> None:
    thinking, rule = controls.thinking, profile.forced_tool
    has_budget = thinking is not None and thinking.budget is not None
    clashes = (
        has_budget if rule == "without_budget" else rule == "without_reasoning" and is_reasoning(thinking, profile)
    )
    if clashes and "none" in (profile.efforts or ("none",)):
        controls.thinking = NO_THINKING
        notes.add("Switched thinking off: this model cannot think when a tool is forced")
    elif clashes or rule == "never":
        controls.forces_tool = False
        notes.add("Sent the tool choice `auto`: this model cannot be forced to call a tool")


def _fit_sampling(controls: Controls, profile: Profile, notes: Notes) -> None:
    samples = profile.supports_sampling_while_reasoning or not is_reasoning(controls.thinking, profile)
    why = "not supported by this model" + ("" if samples else " while it reasons")
    if controls.temperature is not None and not (samples and profile.supports_temperature):
        controls.temperature = None
        notes.dropped(["temperature"], why)
    if controls.top_p is not None and not (samples and profile.supports_top_p):
        controls.top_p = None
        notes.dropped(["top_p"], why)
    if controls.temperature is None:
        return
    if controls.top_p is not None and not profile.supports_temperature_with_top_p:
        controls.top_p = None
        notes.dropped(["top_p"], "this model does not take it beside `temperature`")
    if profile.max_temperature is not None and controls.temperature > profile.max_temperature:
        controls.temperature = profile.max_temperature
        notes.add(f"Lowered `temperature` to the model's highest, {profile.max_temperature:g}")
