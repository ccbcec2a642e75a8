"""An organization's profile and plan, and the platform's list of them all."""

from functools import cache
from importlib.resources import files
from typing import Any

from anyio import from_thread
from fastapi import Response
from sqlalchemy import func, select

from tollhouse import typed
from tollhouse.catalog.tiers import all_tiers
from tollhouse.console.table import ORG, PLATFORM, get, post
from tollhouse.console.visit import Visit
from tollhouse.errors import InvalidError
from tollhouse.ids import new_id
from tollhouse.metering.meter import Meter
from tollhouse.metering.quotas import Quota, count_things, quota_of
from tollhouse.storage.scope import ALL_TENANTS, Scope
from tollhouse.tenancy import organizations
from tollhouse.tenancy.erasure import erase_organization
from tollhouse.tenancy.organizations import NewOrganization, OrganizationPatch, ProfilePatch, current_organization
from tollhouse.tenancy.tables import OrganizationRow

_PROFILE = ("display_name", "description", "contact_email", "website", "logo_url", "country", "timezone")
_ONE = f"{PLATFORM}/orgs/{{org_id}}"


def quota(visit: Visit) -> Quota:
    meter = visit.service(Meter)
    with visit.access.read() as tx:
        things = count_things(tx)
    return from_thread.run(quota_of, from_thread.run(meter.plans.of_org, visit.access.org_id), meter.limiter, things)


@get(f"{ORG}/profile", "org:read")
def profile(visit: Visit) -> Response:
    return visit.page("profile.html", quota=quota(visit), **_places())


@post(f"{ORG}/profile", "org:write")
def update_profile(visit: Visit) -> Response:
    with visit.access.write() as tx:
        organizations.update_organization(tx, visit.form.read(ProfilePatch, *_PROFILE))
    return visit.done("profile", "Profile saved.")


@get(f"{PLATFORM}/orgs", "system:orgs:create")
def list_organizations(visit: Visit) -> Response:
    query, tier = select(OrganizationRow), visit.form.optional("tier")
    names = OrganizationRow.name, OrganizationRow.display_name, OrganizationRow.domain
    with visit.access.database.read(ALL_TENANTS) as tx:
        query = query.where(OrganizationRow.tier == tier) if tier else query
        listed = visit.listed(tx, query, OrganizationRow.org_id, *names, newest_first=True)
        total = tx.scalar(select(func.count(OrganizationRow.org_id)))
        return visit.page("organizations.html", orgs=listed, total=total, tiers=list(all_tiers(tx)))


@post(f"{PLATFORM}/orgs", "system:orgs:create")
def create_organization(visit: Visit) -> Response:
    domain = visit.form.optional("domain") or typed.slug_of(visit.form.text("name"))[:63].strip("-")
    new = visit.form.read(NewOrganization, "name", "tier", domain=domain)
    with visit.access.database.write(Scope(new_id()), visit.access.actor) as tx:
        org = organizations.create_organization(tx, tx.org_id, new)
    return visit.done(f"orgs/{org.org_id}", "Organization created. Invite its admin next.")


@get(_ONE, "system:orgs:create")
def show_organization(visit: Visit) -> Response:
    with visit.access.read() as tx:
        org, tiers = current_organization(tx), list(all_tiers(tx))
    used = quota(visit) if visit.caller.may("system:tiers:read") else None
    return visit.page("organization.html", org=org, tiers=list(dict.fromkeys([*tiers, org.tier])), quota=used)


@post(_ONE, "system:orgs:create")
def update_organization(visit: Visit) -> Response:
    patch = visit.form.read(OrganizationPatch, "name", "domain", "tier", "status", "is_deleted")
    with visit.access.write() as tx:
        organizations.update_organization(tx, patch)
    return visit.done(f"orgs/{visit.access.org_id}", "Organization deleted." if patch.is_deleted else "Saved.")


@post(f"{_ONE}/erase", "system:admin")
def erase(visit: Visit) -> Response:
    with visit.access.read() as tx:
        domain = current_organization(tx).domain
    if visit.form.text("confirmation").strip().lower() != domain:
        raise InvalidError(f"confirmation: type {domain} to go on.", field="confirmation")
    erase_organization(visit.access.database, visit.access.org_id, visit.access.actor)
    return visit.done(f"orgs/{visit.access.org_id}", "Organization erased.")


@cache
def _places() -> dict[str, Any]:
    lines = files("tzdata").joinpath("zoneinfo/iso3166.tab").read_text("utf-8").splitlines()
    countries = [tuple(line.split("\t")) for line in lines if line and not line.startswith("#")]
    zones = sorted(files("tzdata").joinpath("zones").read_text("utf-8").split())
    return {"countries": sorted(countries, key=lambda country: country[1]), "zones": zones}
