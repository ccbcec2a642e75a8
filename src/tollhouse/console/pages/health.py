"""What needs putting right: routes that fail, and models that are retired."""

import re
from typing import Any
from urllib.parse import urlencode

from anyio import from_thread
from fastapi import Response

from tollhouse.catalog.retired import retired_models
from tollhouse.console.table import PLATFORM, get
from tollhouse.console.visit import Visit
from tollhouse.gateway.conditions import Failing
from tollhouse.gateway.pipeline import Pipeline
from tollhouse.metering.meter import Meter
from tollhouse.routing.resolve import Wish, resolve
from tollhouse.routing.snapshot import Snapshot

_RECENT_SECONDS = 15 * 60


async def failing_routes(visit: Visit) -> list[Failing]:
    """For an organization, those that failed on its own calls."""
    recent = visit.service(Pipeline).conditions.failing(_RECENT_SECONDS)
    return [route for route in recent if visit.is_platform or route.org_id == visit.access.org_id]


def retired(visit: Visit, snapshot: Snapshot) -> list[dict[str, Any]]:
    """Each retired model, with a link for each name that leads to it."""
    with visit.access.read() as tx:
        models = retired_models(tx, snapshot)
    return [
        dict(model) | {"fixes": {name: _fix(visit, snapshot, name, model.model) for name in model.used_by}}
        for model in models
    ]


def place_of(visit: Visit, snapshot: Snapshot, chosen_in: str | None) -> str | None:
    """The page that holds a choice, from routing's words for it. None if this visitor cannot change it."""
    words = chosen_in or ""
    is_platforms = words.startswith(("the platform's", "the environment's"))
    base, level = (PLATFORM, snapshot.platform) if is_platforms else (visit.base, snapshot.org)
    name = words.partition("'s ")[2] if words.startswith(("the platform's", "the organization's")) else words[4:]
    page, own, shared = None, "org:settings:write", "system:settings:write"
    if found := re.fullmatch(r"orchestrator '(.*)'", name):
        ids = [orchestrator.id for orchestrator in snapshot.org.orchestrators if orchestrator.name == found[1]]
        page, own = f"orchestrators/{''.join(ids)}#model", "org:orchestrators:write"
    elif found := re.fullmatch(r"model '(.*)'", name):
        page, shared = f"models/named?{urlencode({'name': found[1]})}", "system:providers:write"
    elif (found := re.fullmatch(r"connection '(.*)'", name)) and (connection := level.connection_with_slug(found[1])):
        page, own, shared = f"connections/{connection.id}#models", "org:llm-configs:write", "system:providers:write"
    elif found := re.fullmatch(r"setting ([\w-]+)\.llm_model", name):
        page = f"services/{found[1]}#model"
    elif name == "setting default_model":
        page = "settings#default_model"
    return f"{base}/{page}" if page and visit.caller.may(shared if base == PLATFORM else own) else None


@get(f"{PLATFORM}/health", "system:providers:read")
def health(visit: Visit) -> Response:
    snapshot = visit.snapshot()
    platform = snapshot.platform
    shared = [*platform.connections, *platform.environment_keys.values(), *filter(None, [platform.last_resort])]
    failing: dict[str, dict[str, list[Failing]]] = {connection.id: {} for connection in shared}
    for route in from_thread.run(failing_routes, visit):
        if route.connection_id in failing:
            failing[route.connection_id].setdefault(route.model, []).append(route)
    return visit.page(
        "health.html",
        connections=sorted(shared, key=lambda connection: not failing[connection.id]),
        failing=failing,
        retired=retired(visit, snapshot),
        problem=visit.service(Meter).problem(),
    )


def _fix(visit: Visit, snapshot: Snapshot, name: str, model: str) -> str | None:
    plan = resolve(snapshot, None, Wish(name))
    chosen_in = next((route.chosen_in for route in (*plan.targets, *plan.fallbacks) if route.model == model), None)
    return place_of(visit, snapshot, chosen_in)
