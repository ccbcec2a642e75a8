"""Lists that come a page at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Generic, TypeVar

from fastapi import Depends, Query
from pydantic import BaseModel
from sqlalchemy import Select
from sqlalchemy.orm import InstrumentedAttribute

from tollhouse.storage.transaction import Transaction

Item = TypeVar("Item")
Row = TypeVar("Row")


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next_cursor: str | None


@dataclass
class PageRequest:
    limit: Annotated[int, Query(ge=1, le=500)] = 100
    cursor: Annotated[
        str | None,
        Query(max_length=200, pattern=r"^[A-Za-z0-9_.:-]*$", description="The `next_cursor` of the page before"),
    ] = None

    def fetch(
        self,
        tx: Transaction,
        query: Select[Row],
        key: InstrumentedAttribute[str],
        present: Callable[[Row], Item],
        *,
        newest_first: bool = False,
    ) -> Page[Item]:
        """Pages by a unique key, so a page costs the same wherever it is, and no row shows twice."""
        if self.cursor:
            query = query.where(key < self.cursor if newest_first else key > self.cursor)
        rows = tx.scalars(query.order_by(key.desc() if newest_first else key).limit(self.limit + 1)).all()
        next_cursor = getattr(rows[self.limit - 1], key.key) if len(rows) > self.limit else None
        return Page(items=[present(row) for row in rows[: self.limit]], next_cursor=next_cursor)


Paging = Annotated[PageRequest, Depends()]
