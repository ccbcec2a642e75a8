"""A plan, as people read it."""

from typing import Any, Literal

from tollhouse.routing.plan import Origin, Plan, Route
from tollhouse.routing.snapshot import Strategy
from tollhouse.web.schemas import Output


class ExplainedConnection(Output):
    id: str
    name: str
    owner: Literal["organization", "platform"]


class ExplainedSetting(Output):
    value: Any
    origin: Origin
    locked: bool


class ExplainedRoute(Output):
    provider: str
    model: str
    connection: ExplainedConnection
    is_byok: bool
    region: str | None
    settings: dict[str, ExplainedSetting]
    if_retired: str | None


class Explanation(ExplainedRoute):
    """Under `weighted` and `least_busy`, each call orders the first `targets` routes anew."""

    strategy: Strategy
    targets: int
    fallbacks: list[ExplainedRoute]
    steps: list[str]
    warnings: list[str]


def explain(plan: Plan) -> Explanation:
    """For a plan that has no refusal."""
    first, *others = routes = plan.itinerary(plan.targets)
    return Explanation(
        **dict(_explain_route(first)),
        strategy=plan.strategy,
        targets=sum(route in plan.targets for route in routes),
        fallbacks=[_explain_route(route) for route in others],
        steps=list(plan.steps),
        warnings=[*plan.warnings, *first.warnings],
    )


def _explain_route(route: Route) -> ExplainedRoute:
    connection = route.connection
    owner: Literal["organization", "platform"] = "organization" if connection.is_own else "platform"
    return ExplainedRoute(
        provider=connection.kind.name,
        model=route.model,
        connection=ExplainedConnection(id=connection.id, name=connection.name, owner=owner),
        is_byok=connection.is_own,
        region=connection.region,
        settings={
            key: ExplainedSetting(value=decided.value, origin=decided.origin, locked=decided.is_locked)
            for key, decided in route.settings.items()
        },
        if_retired=route.if_retired.model if route.if_retired else None,
    )
