"""`GET /v1/models`. Each entry has the fields of both OpenAI's and Anthropic's, so either SDK reads it."""

from collections.abc import Sequence
from typing import Any

import msgspec

from tollhouse.gateway.targets import profile_of
from tollhouse.routing.plan import Plan
from tollhouse.routing.resolve import Wish, resolve, usable_names
from tollhouse.routing.snapshot import Snapshot


def render(snapshot: Snapshot, key_models: Sequence[str] | None, name: str) -> bytes:
    """The entry of one name, or with an empty name the whole list."""
    if name:
        plan = resolve(snapshot, key_models, Wish(name))
        if plan.refusal:
            raise plan.refusal.error()
        return msgspec.json.encode(_entry(snapshot, name, plan))
    entries = [_entry(snapshot, *usable) for usable in usable_names(snapshot, key_models).items()]
    first, last = (entries[0]["id"], entries[-1]["id"]) if entries else (None, None)
    return msgspec.json.encode(
        {"object": "list", "data": entries, "has_more": False, "first_id": first, "last_id": last}
    )


def _entry(snapshot: Snapshot, name: str, plan: Plan) -> dict[str, Any]:
    route = plan.targets[0]
    named, profile = snapshot.org.models.get(name) or snapshot.platform.models.get(name), profile_of(route)
    return {
        "id": name,
        "object": "model",
        "type": "model",
        "display_name": (named and named.display_name) or name,
        "owned_by": route.connection.kind.name,
        "created": 0,  # both SDKs require a release date, and the epoch stands for "unknown"
        "created_at": "1970-01-01T00:00:00Z",
        "max_input_tokens": profile.context_window,
        "max_tokens": profile.max_output_tokens,
    }
