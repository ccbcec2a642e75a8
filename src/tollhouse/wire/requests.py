"""The body that a chat call takes to its provider: the caller's own, patched, or one written from the neutral form."""

from collections.abc import Mapping
from typing import Any

from tollhouse.wire.contract import Call, Target
from tollhouse.wire.fitting import fit_prompt
from tollhouse.wire.formats import DOORS, UPSTREAMS
from tollhouse.wire.messages import hosts
from tollhouse.wire.neutral import Tool
from tollhouse.wire.notes import Notes
from tollhouse.wire.screening import screened_fields
from tollhouse.wire.toolnames import rename_tools


def provider_request(call: Call, target: Target, notes: Notes) -> tuple[dict[str, Any], Mapping[str, Tool]]:
    """Give the body's fields, and the caller's view of each tool that was renamed or wrapped on the way."""
    fields, door = screened_fields(call, target, notes), DOORS[call.door]
    tools: Mapping[str, Tool] = {}
    body: dict[str, Any]
    if call.door is target.format:
        fields["model"] = target.model
        door.patch_request(fields, call, target, notes)
        body = {**fields.raw}
    else:
        prompt = door.read_request(fields, notes)
        fit_prompt(prompt, call, target, notes)
        tools = rename_tools(prompt, target)
        body = UPSTREAMS[target.format].write_request(prompt, target, notes)
        notes.dropped(prompt.options)
    if hosts.is_on_vertex(target):
        del body["model"]
        body["anthropic_version"] = hosts.VERTEX_VERSION
    return body, tools
