"""Operations' own JSON schemas. One can recurse, or take any time to apply."""

import json
from typing import TYPE_CHECKING, Any, NoReturn

from tollhouse.runs.parsing.contract import RefusedError

if TYPE_CHECKING:
    from jsonschema_rs import Validator


def check_schemas(schemas: dict[str, dict[str, Any]]) -> None:
    for name, schema in schemas.items():
        try:
            _validator(schema)
        except Exception as error:
            reason = str(error).partition("\n")[0][:300]
            raise RefusedError(
                "invalid_schema", f"The schema of the operation '{name}' is not valid: {reason}"
            ) from None


def check_output(schema: dict[str, Any], output: bytes) -> None:
    if fault := next(_validator(schema).iter_errors(json.loads(output)), None):
        place = "".join(f".{step}" for step in fault.instance_path)
        raise RefusedError("invalid_output", f"{fault.message[:300]} - at `${place[:200]}`")


def _validator(schema: dict[str, Any]) -> "Validator":
    import jsonschema_rs

    return jsonschema_rs.validator_for(schema, retriever=_fetch_nothing)


def _fetch_nothing(uri: str) -> NoReturn:
    raise ValueError("a $ref to a URL or a file is never fetched; put its target in $defs")
