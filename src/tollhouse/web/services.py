"""How a route gets at the server's long-lived objects."""

from typing import Any, TypeVar, cast

from fastapi import Depends, Request

Service = TypeVar("Service")


def service(request: Request, kind: type[Service]) -> Service:
    return cast(Service, request.app.state.services[kind])


def provided(kind: type) -> Any:
    """For a route's parameter: `ledger: Annotated[Ledger, provided(Ledger)]`."""

    async def find(request: Request) -> object:
        return service(request, kind)

    return Depends(find)
