"""A route, put as the meter and the translators take it."""

from tollhouse.metering.facts import Leg
from tollhouse.providers.kinds import Family
from tollhouse.providers.profiles import choose_format, profile_for
from tollhouse.routing.cascade import SAMPLING_KEYS
from tollhouse.routing.plan import Plan, Route
from tollhouse.wire.contract import Call, Operation, Target
from tollhouse.wire.errors import ErrorClass, GatewayError
from tollhouse.wire.profile import Profile


def profile_of(route: Route) -> Profile:
    return profile_for(route.connection.kind.name, route.model, route.capabilities)


def operation_of(model: str) -> Operation:
    """What a model is for, as far as its name tells."""
    return Operation.EMBED if "embed" in model.lower() else Operation.GENERATE


def leg_of(plan: Plan, route: Route, profile: Profile) -> Leg:
    connection, max_tokens = route.connection, route.settings.get("max_tokens")
    return Leg(
        provider=connection.kind.name,
        connection_id=connection.id,
        model=route.model,
        region=connection.region,
        is_byok=connection.is_own,
        max_tokens=max_tokens.value if max_tokens else None,
        profile=profile,
        added_input_tokens=len((plan.orchestrator.system_prompt or "").encode()) if plan.orchestrator else 0,
    )


def target_of(
    call: Call, plan: Plan, route: Route, profile: Profile, budgets_limit: int | None, *, has_budget: bool
) -> Target:
    endpoint = route.connection.endpoint
    kind = endpoint.kind
    if call.operation is Operation.EMBED and not kind.has_embeddings:
        raise GatewayError(
            ErrorClass.INVALID_REQUEST, f"{kind.title} has no embeddings. Name another provider's model."
        )
    settings = {key: route.settings[key].value for key in SAMPLING_KEYS if key in route.settings}
    if budgets_limit:
        settings["max_tokens"] = budgets_limit
    return Target(
        kind=kind.name,
        format=choose_format(call, endpoint.formats, profile),
        model=endpoint.options.get("deployment_id", route.model) if kind.family is Family.AZURE else route.model,
        profile=profile,
        settings=settings,
        system_prompt=plan.orchestrator.system_prompt if plan.orchestrator else None,
        shared_account=route.shared_account,
        is_pinned=route.is_pinned or has_budget,
    )
