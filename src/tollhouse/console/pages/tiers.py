"""Tiers, side by side, and the form for one."""

from typing import Any

import msgspec
from fastapi import Response
from sqlalchemy import func, select

from tollhouse.catalog import settings
from tollhouse.catalog.tiers import all_tiers
from tollhouse.console import choices
from tollhouse.console.table import PLATFORM, get, post
from tollhouse.console.visit import Visit
from tollhouse.errors import ConflictError, InvalidError, NotFoundError
from tollhouse.routing.tiers import BUILT_IN_TIERS, UNLIMITED, Tier
from tollhouse.storage.scope import ALL_TENANTS
from tollhouse.tenancy.organizations import OrganizationPatch
from tollhouse.tenancy.tables import OrganizationRow

_SWITCHES = [name for name in Tier.__struct_fields__ if name.startswith("allow_")]
_LIMITS = [name for name in Tier.__struct_fields__ if name.startswith(("max_", "rate_"))]


@get(f"{PLATFORM}/tiers", "system:tiers:read")
def list_tiers(visit: Visit) -> Response:
    with visit.access.database.read(ALL_TENANTS) as tx:
        tiers = {name: msgspec.structs.asdict(tier) for name, tier in all_tiers(tx).items()}
        counted = select(OrganizationRow.tier, func.count()).where(~OrganizationRow.is_deleted)
        counts = {row[0]: row[1] for row in tx.execute(counted.group_by(OrganizationRow.tier))}
    return visit.page("tiers.html", tiers=tiers, counts=counts, limits=_LIMITS, switches=_SWITCHES)


@get(f"{PLATFORM}/tier", "system:tiers:write")
def tier_form(visit: Visit) -> Response:
    name = visit.form.text("name")
    with visit.access.read() as tx:
        tier = all_tiers(tx).get(name) if name else Tier()
        is_stored = settings.find_setting(tx, f"tier.{name}") is not None
    if tier is None:
        raise NotFoundError("There is no tier with that name.")
    return visit.page(
        "tier.html",
        name=name,
        tier=msgspec.structs.asdict(tier),
        limits=_LIMITS,
        switches=_SWITCHES,
        is_stored=is_stored,
        is_built_in=name in BUILT_IN_TIERS,
        models=["default", *choices.model_names(visit.snapshot())],
    )


@post(f"{PLATFORM}/tier", "system:tiers:write")
def save_tier(visit: Visit) -> Response:
    form = visit.form
    try:
        name = form.read(OrganizationPatch, tier=form.text("name")).tier
    except InvalidError:
        raise InvalidError("name: must be letters, digits, hyphens and underscores.", field="name") from None
    if "is_new" in form and name in visit.snapshot().platform.tiers:
        raise ConflictError("name: a tier with this name exists already.", field="name")
    fields: dict[str, Any] = {field: form.optional(field) or UNLIMITED for field in _LIMITS}
    fields |= {field: field in form for field in _SWITCHES}
    fields["platform_models"] = form.filled("platform_models") if "limits_models" in form else None
    try:
        return visit.change(
            lambda tx: settings.put_setting(tx, visit.caller, f"tier.{name}", fields), "tiers", "Saved."
        )
    except InvalidError as error:
        field, _, reason = error.message.removeprefix(f"tier.{name}: ").partition(" ")
        raise InvalidError(f"{field}: {reason}", field=field) if field in fields else error from None


@post(f"{PLATFORM}/tier/delete", "system:tiers:write")
def delete_tier(visit: Visit) -> Response:
    key = f"tier.{visit.form.text('name')}"
    return visit.change(lambda tx: settings.delete_setting(tx, visit.caller, key), "tiers", "Done.")
