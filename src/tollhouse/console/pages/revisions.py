"""The history of a named model or an orchestrator."""

from fastapi import Response
from sqlalchemy import select

from tollhouse.catalog import models, orchestrators, revisions
from tollhouse.catalog.tables import ModelRow, RevisionRow
from tollhouse.console.table import ORG, PLATFORM, get, post
from tollhouse.console.visit import Visit
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.tables import UserRow

_ORCHESTRATOR = f"{ORG}/orchestrators/{{orchestrator_id}}/revisions"
_OWN_MODEL, _SHARED_MODEL = (f"{area}/models/{{model_id}}/revisions" for area in (ORG, PLATFORM))


@get(_ORCHESTRATOR, "org:orchestrators:read")
@get(_OWN_MODEL, "org:settings:read")
@get(_SHARED_MODEL, "system:providers:read")
def list_revisions(visit: Visit) -> Response:
    with visit.access.read() as tx:
        row = _subject(visit, tx)
        listed = visit.listed(tx, revisions.revisions_of(row), RevisionRow.id, newest_first=True)
        numbers = [item.revision for item in listed.items if item.revision > 1]
        changes = {number: revisions.compare(tx, row, number - 1, number).changes for number in numbers}
        people = tx.scalars(select(UserRow).where(UserRow.id.in_({item.user_id for item in listed.items})))
        may_name = not visit.is_platform or visit.caller.may("system:users:read")
        authors = {user.id: user.email for user in people if may_name}
    section = "models" if isinstance(row, ModelRow) else "orchestrators"
    return visit.page("revisions.html", row=row, section=section, revisions=listed, changes=changes, authors=authors)


@post(f"{_ORCHESTRATOR}/{{revision:int}}/restore", "org:orchestrators:write")
@post(f"{_OWN_MODEL}/{{revision:int}}/restore", "org:settings:write")
@post(f"{_SHARED_MODEL}/{{revision:int}}/restore", "system:providers:write")
def restore_revision(visit: Visit) -> Response:
    number = int(visit.path("revision"))

    def restore(tx: Transaction) -> None:
        row = _subject(visit, tx)
        if isinstance(row, ModelRow):
            models.save_model(tx, visit.caller, row, revisions.fields_at(tx, row, number, models.ModelContent))
        else:
            fields = revisions.fields_at(tx, row, number, orchestrators.NewOrchestrator)
            orchestrators.save_orchestrator(tx, visit.caller, row, fields)

    return visit.change(restore, visit.request.url.path.rsplit("/", 2)[0], f"Revision {number} is restored.")


def _subject(visit: Visit, tx: Transaction) -> revisions.Subject:
    if model_id := visit.path("model_id"):
        return models.require_model(tx, model_id)
    return orchestrators.require_orchestrator(tx, visit.path("orchestrator_id"))
