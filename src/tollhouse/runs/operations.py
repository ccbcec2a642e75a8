"""The seven types of operation: what each asks for, and whether an answer fits."""

from typing import Any, Literal

import msgspec

from tollhouse.errors import InvalidError
from tollhouse.runs.finding import json_values
from tollhouse.runs.parsing.contract import CheckOutput
from tollhouse.runs.sandbox import Sandbox

_MOST_CANDIDATES = 4  # of one answer; an operation's own schema takes a child process for each

# Each type's field: its name, what is accepted in it, and how it is asked for.
_FIELDS: dict[str, tuple[str, Any, dict[str, Any]]] = {
    "validation": ("result", bool, {"type": "boolean", "description": "Whether the document passes the check"}),
    "extraction": ("items", list, {"type": "array", "items": {"type": "string"}, "description": "What was found"}),
    "rating": ("value", float, {"type": "number", "description": "The rating, on the scale that the task names"}),
    "classification": ("classification", str, {"type": "string", "description": "The class that fits best"}),
    "analysis": ("conclusion", str, {"type": "string", "description": "What the analysis concludes"}),
    "traffic_light": (
        "traffic_light",
        Literal["red", "yellow", "green"],
        {"type": "string", "enum": ["red", "yellow", "green"]},
    ),
}
_COMMENT = {"type": "string", "description": "The reasons, briefly, with the passages that they rest on"}
_SHAPES = {kind: msgspec.defstruct(kind, [("comment", str), field[:2]]) for kind, field in _FIELDS.items()}


class Operation(msgspec.Struct, frozen=True):
    """Part of a run's stored snapshot."""

    name: str
    type: str
    prompt: str
    schema: dict[str, Any] | None = None  # its own, which replaces its type's

    def wanted_schema(self) -> dict[str, Any] | None:
        """None for free text."""
        if self.schema or self.type not in _FIELDS:
            return self.schema or None
        field, _, schema = _FIELDS[self.type]
        properties = {"comment": _COMMENT, field: schema}  # reasons first, so that the verdict follows from them
        return {"type": "object", "properties": properties, "required": [*properties], "additionalProperties": False}

    async def read_output(self, raw: str, sandbox: Sandbox, org_id: str) -> Any:
        """Raises ValueError, with what does not fit."""
        if not raw.strip():
            raise ValueError("it is empty")
        if self.wanted_schema() is None:
            return {"comment": raw.strip()}
        fitting, faults = [], []
        for output in json_values(raw)[:_MOST_CANDIDATES]:
            try:
                await self._check(output, sandbox, org_id)
                fitting.append(output)
            except ValueError as error:
                faults.append(str(error))
        if len(fitting) > 1:
            raise ValueError("it holds several different answers")
        if not fitting:
            raise ValueError(faults[0] if faults else "it is not JSON")
        return fitting[0]

    async def _check(self, output: Any, sandbox: Sandbox, org_id: str) -> None:
        if not self.schema:
            msgspec.convert(output, _SHAPES[self.type])
            return
        try:
            await sandbox.perform(org_id, CheckOutput(self.schema, msgspec.json.encode(output)))
        except InvalidError as error:
            raise ValueError(error.message) from None


def main_value(kind: str, output: Any) -> Any:
    """An output without its comment, for one cell of a table."""
    if not isinstance(output, dict):
        return output
    if kind in _FIELDS and _FIELDS[kind][0] in output:
        return output[_FIELDS[kind][0]]
    return {name: value for name, value in output.items() if name != "comment"} or None
