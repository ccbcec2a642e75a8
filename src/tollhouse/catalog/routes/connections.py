"""An organization's connections."""

from typing import Annotated

from sqlalchemy import select

from tollhouse.catalog.connection_schemas import Connection, ConnectionChange, NewConnection
from tollhouse.catalog.connections import Connections, live_connections
from tollhouse.catalog.preview import Preview
from tollhouse.catalog.routes.writing import CREATES, DELETES, Write
from tollhouse.catalog.settings import require_connection
from tollhouse.catalog.tables import ConnectionRow
from tollhouse.tenancy.guard import Access, guarded_router, requires
from tollhouse.web.paging import Page, Paging
from tollhouse.web.services import provided

router = guarded_router("/api/orgs/{org_id}/llm-configs", "Connections")

Service = Annotated[Connections, provided(Connections)]


@router.get("")
@requires("org:llm-configs:read")
def list_connections(access: Access, paging: Paging, include_deleted: bool = False) -> Page[Connection]:
    """The organization's connections, oldest first. No reply holds a key."""
    with access.read() as tx:
        query = select(ConnectionRow) if include_deleted else live_connections()
        return paging.fetch(tx, query, ConnectionRow.id, Connection.model_validate)


@router.post("", **CREATES)
@requires("org:llm-configs:write")
def create_connection(new: NewConnection, write: Write, service: Service) -> Connection | Preview:
    """Add a provider key of the organization's own. Its models are then called as `slug/model`."""
    service.look_up(write.org_id, new)
    return write(lambda tx: Connection.model_validate(service.create(tx, write.caller, new)))


@router.get("/{connection_id}")
@requires("org:llm-configs:read")
def read_connection(connection_id: str, access: Access) -> Connection:
    """One connection, without its key."""
    with access.read() as tx:
        return Connection.model_validate(require_connection(tx, connection_id))


@router.patch("/{connection_id}")
@requires("org:llm-configs:write")
def update_connection(
    connection_id: str, change: ConnectionChange, write: Write, service: Service
) -> Connection | Preview:
    """Change the given fields. Moving to another host needs the key again."""
    service.look_up(write.org_id, change)
    return write(lambda tx: Connection.model_validate(service.update(tx, write.caller, connection_id, change)))


@router.delete("/{connection_id}", **DELETES)
@requires("org:llm-configs:write")
def delete_connection(connection_id: str, write: Write, service: Service) -> Preview | None:
    """Wipe the key and retire the connection, unless an active orchestrator or model uses it."""
    return write(lambda tx: service.delete(tx, connection_id))
