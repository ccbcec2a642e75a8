"""The routes that list and compare revisions, which named models and orchestrators share."""

from collections.abc import Callable
from typing import Annotated

from fastapi import APIRouter, Path, Query

from tollhouse.catalog import revisions
from tollhouse.catalog.revisions import Comparison, Revision, Subject
from tollhouse.catalog.tables import RevisionRow
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.guard import Access, requires
from tollhouse.web.paging import Page, Paging


def add_history_routes(
    router: APIRouter, path: str, noun: str, find: Callable[[Transaction, str], Subject], permission: str
) -> None:
    """`path` ends in the parameter that holds the subject's id."""
    parameter = path.rpartition("{")[2].removesuffix("}")

    @router.get(f"{path}/revisions", name=f"list_{noun}_revisions")
    @requires(permission)
    def list_revisions(
        subject_id: Annotated[str, Path(alias=parameter)], access: Access, paging: Paging
    ) -> Page[Revision]:
        """Every state that it has had, newest first."""
        with access.read() as tx:
            query = revisions.revisions_of(find(tx, subject_id))
            return paging.fetch(tx, query, RevisionRow.id, Revision.model_validate, newest_first=True)

    @router.get(f"{path}/revisions/compare", name=f"compare_{noun}_revisions")
    @requires(permission)
    def compare_revisions(
        subject_id: Annotated[str, Path(alias=parameter)],
        access: Access,
        older: Annotated[int, Query(alias="from")] = 1,
        newer: Annotated[int | None, Query(alias="to", description="By default the latest")] = None,
    ) -> Comparison:
        """The fields that differ between two revisions."""
        with access.read() as tx:
            return revisions.compare(tx, find(tx, subject_id), older, newer)
