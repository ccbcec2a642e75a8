"""The settings of each service, which an application calls as `@service/NAME`."""

import re

from fastapi import Response

from tollhouse.catalog import settings
from tollhouse.console.pages.settings import SERVICE_FIELDS, pickers, shown
from tollhouse.console.table import ORG, PLATFORM, get, post
from tollhouse.console.visit import Visit
from tollhouse.errors import InvalidError
from tollhouse.routing.presets import FALLBACK_CATEGORY, SERVICE_NAME, configured_services
from tollhouse.storage.transaction import Transaction

_USUAL = (
    *(FALLBACK_CATEGORY, "chatbot", "rag", "embeddings", "document_processing", "codegraph"),
    *("complexity_assessor", "memory_integration", "nl2sql"),
)


@get(f"{ORG}/services", "org:settings:read")
@get(f"{PLATFORM}/services", "system:settings:read")
def list_services(visit: Visit) -> Response:
    snapshot = visit.snapshot()
    configured = configured_services(snapshot.platform, snapshot.org)
    services = {
        name: {field: shown(visit, snapshot, f"{name}.{field}") for field in SERVICE_FIELDS}
        for name in dict.fromkeys([*sorted(configured), *_USUAL])
    }
    return visit.page("services.html", services=services, configured=configured)


@post(f"{ORG}/services", "org:settings:write")
@post(f"{PLATFORM}/services", "system:settings:write")
def name_service(visit: Visit) -> Response:
    return visit.done(f"services/{_checked(re.sub(r'[ ]+', '_', visit.form.text('name').strip().lower()))}")


@get(f"{ORG}/services/{{service}}", "org:settings:read")
@get(f"{PLATFORM}/services/{{service}}", "system:settings:read")
def service_form(visit: Visit) -> Response:
    snapshot, name = visit.snapshot(), _checked(visit.path("service"))
    fields = {field: shown(visit, snapshot, f"{name}.{field}") for field in SERVICE_FIELDS}
    return visit.page("service.html", name=name, fields=fields, **pickers(snapshot))


@post(f"{ORG}/services/{{service}}", "org:settings:write")
@post(f"{PLATFORM}/services/{{service}}", "system:settings:write")
def save_service(visit: Visit) -> Response:
    form, name = visit.form, _checked(visit.path("service"))

    def save(tx: Transaction) -> None:
        for field in filter(form.__contains__, SERVICE_FIELDS):
            key = f"{name}.{field}"
            try:
                if value := form.optional(field):
                    settings.put_setting(tx, visit.caller, key, value, field not in form.many("locked"))
                elif settings.find_setting(tx, key):
                    settings.delete_setting(tx, visit.caller, key)
            except InvalidError as error:
                raise InvalidError(error.message.removeprefix(f"{name}."), field=field) from None

    return visit.change(save, "services", "Service saved.")


def _checked(name: str) -> str:
    if not re.fullmatch(SERVICE_NAME, name) or name == "tier":
        raise InvalidError("name: must be letters, digits, hyphens and underscores, and not tier.", field="name")
    return name
