"""Adds to the OpenAPI document what the guard knows: who may call each route, and how they say who they are."""

import re
from typing import Any

from fastapi import FastAPI
from fastapi.routing import iter_route_contexts

from tollhouse.tenancy.guard import ANY_CALLER, ANY_LOGIN, ANY_USER, PUBLIC, Requirement, requirement_of
from tollhouse.tenancy.permissions import NEVER_ON_KEYS, ORG_PERMISSIONS

_SCHEMES = {
    "bearer": {"type": "http", "scheme": "bearer", "description": "A token from POST /api/auth/login, or an API key"},
    "apiKey": {"type": "apiKey", "in": "header", "name": "X-API-KEY", "description": "An API key"},
}
_NEEDS = {
    PUBLIC: "no login",
    ANY_CALLER: "a login or any API key",
    ANY_USER: "a login or a user's key",
    ANY_LOGIN: "a login; an API key will not do",
}
_ORG_IN_PATH = {"name": "org_id", "in": "path", "required": True, "schema": {"type": "string", "format": "uuid"}}
_ORG_IN_HEADER = {
    "name": "X-ORG-ID",
    "in": "header",
    "description": "The organization. An organization's own API key needs none",
    "schema": {"type": "string", "format": "uuid"},
}


def describe_access(api: FastAPI) -> None:
    """The document is still built on first use, which keeps it out of the start."""
    build = api.openapi

    def openapi() -> dict[str, Any]:
        if api.openapi_schema is None:
            _describe(api, build())
        return build()

    vars(api)["openapi"] = openapi


def operation_id(method: str, path: str) -> str:
    """From the route alone, so that renaming a function changes no generated client: `delete_org_api_key`."""
    singular = re.sub(r"s?/\{[^}]*\}", "", path.removeprefix("/api"))
    return re.sub(r"\W+", "_", f"{method}{singular}").lower()


def _describe(api: FastAPI, document: dict[str, Any]) -> None:
    document.setdefault("components", {})["securitySchemes"] = _SCHEMES
    for route in iter_route_contexts(api.routes):
        path, requirement = route.path_format or "", requirement_of(route.endpoint)
        for method in route.methods or ():
            if requirement and (operation := document["paths"].get(path, {}).get(method.lower())):
                operation["operationId"] = operation_id(method, path)
                _describe_operation(operation, path, requirement)


def _describe_operation(operation: dict[str, Any], path: str, requirement: Requirement) -> None:
    permission = requirement.permission
    schemes = [] if permission == PUBLIC else ["bearer"] if permission in {ANY_LOGIN, *NEVER_ON_KEYS} else _SCHEMES
    operation["security"] = [{scheme: []} for scheme in schemes]
    operation["x-permission"] = permission
    needs = _NEEDS.get(permission, f"the permission `{permission}`")
    if requirement.feature:
        operation["x-tier-feature"] = requirement.feature
        needs += f", and `{requirement.feature}` in the organization's tier"
    operation["description"] = f"{operation.get('description', '')}\n\nNeeds {needs}.".lstrip()

    parameters = operation.get("parameters", [])
    if "{org_id}" in path:
        operation["parameters"] = [_ORG_IN_PATH, *(p for p in parameters if (p["name"], p["in"]) != ("org_id", "path"))]
    elif permission in ORG_PERMISSIONS:
        operation["parameters"] = [_ORG_IN_HEADER, *parameters]
