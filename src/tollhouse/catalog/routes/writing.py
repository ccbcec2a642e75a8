"""A write that `?dry_run=true` turns into a preview."""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from fastapi import Depends, Query, Response

from tollhouse.catalog.loading import Loader
from tollhouse.catalog.preview import Preview, preview
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.guard import Access
from tollhouse.web.services import provided

Result = TypeVar("Result")

# For routes whose status is otherwise not 200.
_PREVIEWED = {200: {"model": Preview, "description": "A dry run"}}
CREATES: dict[str, Any] = {"status_code": 201, "responses": _PREVIEWED}
DELETES: dict[str, Any] = {"status_code": 204, "responses": _PREVIEWED, "response_model": None}


class _Write:
    def __init__(
        self,
        access: Access,
        loader: Annotated[Loader, provided(Loader)],
        response: Response,
        dry_run: Annotated[bool, Query(description="Change nothing, and list the plans that would change")] = False,
    ) -> None:
        self.caller = access.caller
        self.org_id = access.org_id
        self._access = access
        self._loader = loader
        self._response = response
        self._dry_run = dry_run

    def __call__(self, change: Callable[[Transaction], Result]) -> Result | Preview:
        if self._dry_run:
            self._response.status_code = 200
            return preview(self._access, self._loader, change)
        with self._access.write() as tx:
            return change(tx)


Write = Annotated[_Write, Depends()]
