"""Prices that stand in for list prices."""

from fastapi import Response
from sqlalchemy import select

from tollhouse.console import choices
from tollhouse.console.table import ORG, PLATFORM, get, post
from tollhouse.console.visit import Visit
from tollhouse.metering.overrides import NewPrice, set_price, view_of
from tollhouse.metering.tables import PriceRow


@get(f"{ORG}/prices", "org:budgets:read")
@get(f"{PLATFORM}/prices", "system:providers:read")
def list_prices(visit: Visit) -> Response:
    snapshot = visit.snapshot()
    connections = (snapshot.platform if visit.is_platform else snapshot.org).connections
    with visit.access.read() as tx:
        listed = visit.listed(tx, select(PriceRow), PriceRow.id, PriceRow.model, PriceRow.provider)
    listed.items = [view_of(row) for row in listed.items]
    names = sorted({model for connection in connections for model in connection.models})
    return visit.page("prices.html", prices=listed, providers=choices.PROVIDERS, names=names)


@post(f"{ORG}/prices", "org:budgets:write")
@post(f"{PLATFORM}/prices", "system:providers:write")
def put_price(visit: Visit) -> Response:
    with visit.access.write() as tx:
        set_price(tx, visit.form.read(NewPrice, *NewPrice.model_fields))
    return visit.done("prices", "Price saved. It applies to calls from now on.")


@post(f"{ORG}/prices/{{price_id}}/delete", "org:budgets:write")
@post(f"{PLATFORM}/prices/{{price_id}}/delete", "system:providers:write")
def delete_price(visit: Visit) -> Response:
    with visit.access.write() as tx:
        tx.delete(tx.require(PriceRow, visit.path("price_id"), "price"))
    return visit.done("prices", "Price deleted.")
