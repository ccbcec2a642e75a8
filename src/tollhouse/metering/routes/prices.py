"""Price overrides: the platform's apply to every call, and an organization's to its own connections."""

from fastapi import APIRouter
from sqlalchemy import select

from tollhouse.metering.overrides import NewPrice, PriceView, set_price, view_of
from tollhouse.metering.tables import PriceRow
from tollhouse.tenancy.guard import Access, guarded_router, requires
from tollhouse.web.paging import Page, Paging


def _prices(prefix: str, subject: str) -> APIRouter:
    router = guarded_router(prefix, "Prices")

    @router.get("")
    @requires(f"{subject}:read")
    def list_prices(access: Access, paging: Paging) -> Page[PriceView]:
        with access.read() as tx:
            return paging.fetch(tx, select(PriceRow), PriceRow.id, view_of)

    @router.post("", status_code=201)
    @requires(f"{subject}:write")
    def put_price(access: Access, new: NewPrice) -> PriceView:
        """Sets or replaces one model's price, for calls from now on."""
        with access.write() as tx:
            return view_of(set_price(tx, new))

    @router.delete("/{price_id}", status_code=204)
    @requires(f"{subject}:write")
    def delete_price(access: Access, price_id: str) -> None:
        with access.write() as tx:
            tx.delete(tx.require(PriceRow, price_id, "price"))

    return router


platform_router = _prices("/api/admin/prices", "system:providers")
org_router = _prices("/api/orgs/{org_id}/prices", "org:budgets")
