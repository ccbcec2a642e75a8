"""Reads the audit log."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, Field
from sqlalchemy import select

from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.fields import Blankable, Lower, Moment, with_dashes
from tollhouse.tenancy.tables import AuditEntryRow, UserRow
from tollhouse.web.paging import Page, PageRequest
from tollhouse.web.schemas import Output

_EXPORT_PAGE = 500


def _with_plus(value: object) -> object:
    """A `+` that was not escaped in the query string arrives as a space."""
    return re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", value) if isinstance(value, str) else value


def _through_the_day(value: object) -> object:
    value = with_dashes(value)
    is_day = isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value)
    return f"{value}T23:59:59.999999" if is_day else value


Word = Annotated[Annotated[str, Field(max_length=200, pattern=r"^[!-~]+$"), Lower] | None, Blankable]
Bound = Annotated[Moment | None, Blankable, BeforeValidator(_with_plus)]


class AuditFilter(BaseModel):
    action: Word = Field(None, description="Such as `api_key.create`")
    object_type: Word = None
    object_id: Word = None
    user_id: Word = Field(None, description="Who did it")
    api_key_id: Word = Field(None, description="The key that it was done with")
    since: Bound = Field(None, alias="from")
    until: Annotated[Bound, BeforeValidator(_through_the_day)] = Field(None, alias="to", description="Inclusive")
    format: Annotated[Literal["json", "csv"], Lower] = Field("json", description="`csv` holds every page")
    limit: int = Field(100, ge=1, le=500)
    cursor: Word = Field(None, description="The `next_cursor` of the page before")


class PlatformAuditFilter(AuditFilter):
    org_id: Word = Field(None, description="An organization, or `platform`")


class AuditEntry(Output):
    id: str
    org_id: str
    sequence: int
    created_at: datetime
    user_id: str | None
    user_email: str | None = None
    api_key_id: str | None
    address: str | None
    action: str
    object_type: str
    object_id: str | None
    before: dict[str, Any]
    after: dict[str, Any]
    hash: str


def search(tx: Transaction, wanted: AuditFilter, paging: PageRequest) -> Page[AuditEntry]:
    """Newest first."""
    equal = wanted.model_dump(include=set(AuditEntry.model_fields), exclude_none=True)
    query = select(AuditEntryRow).filter_by(**equal)
    if wanted.since:
        query = query.where(AuditEntryRow.created_at >= wanted.since)
    if wanted.until:
        query = query.where(AuditEntryRow.created_at <= wanted.until)
    page = paging.fetch(tx, query, AuditEntryRow.id, AuditEntry.model_validate, newest_first=True)
    people = select(UserRow.id, UserRow.email).where(UserRow.id.in_({entry.user_id for entry in page.items}))
    emails = {user.id: user.email for user in tx.execute(people)}
    for entry in page.items:
        entry.user_email = emails.get(entry.user_id)
    return page


def export(read: Callable[[], AbstractContextManager[Transaction]], wanted: AuditFilter) -> Iterator[list[object]]:
    """Rows with the fields of AuditEntry. Each page is its own transaction, so a slow download holds none open."""
    paging = PageRequest(_EXPORT_PAGE)
    while True:
        with read() as tx:
            page = search(tx, wanted, paging)
        yield from ([getattr(entry, name) for name in AuditEntry.model_fields] for entry in page.items)
        if page.next_cursor is None:
            return
        paging.cursor = page.next_cursor
