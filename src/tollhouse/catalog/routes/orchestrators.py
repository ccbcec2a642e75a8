"""Orchestrators and central points."""

from sqlalchemy import select

from tollhouse.catalog import orchestrators, revisions
from tollhouse.catalog.orchestrators import (
    CentralPoint,
    CentralPointChange,
    NewCentralPoint,
    NewOrchestrator,
    Orchestrator,
    OrchestratorChange,
    require_central_point,
    require_orchestrator,
    save_central_point,
    save_orchestrator,
)
from tollhouse.catalog.preview import Preview
from tollhouse.catalog.routes.history import add_history_routes
from tollhouse.catalog.routes.writing import CREATES, DELETES, Write
from tollhouse.catalog.tables import CentralPointRow, OrchestratorRow
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.guard import Access, guarded_router, requires
from tollhouse.web.paging import Page, Paging

router = guarded_router("/api/orgs/{org_id}", "Orchestrators")


@router.get("/orchestrators")
@requires("org:orchestrators:read")
def list_orchestrators(access: Access, paging: Paging) -> Page[Orchestrator]:
    """The organization's orchestrators, oldest first."""
    with access.read() as tx:
        return paging.fetch(tx, select(OrchestratorRow), OrchestratorRow.id, Orchestrator.model_validate)


@router.post("/orchestrators", **CREATES)
@requires("org:orchestrators:write")
def create_orchestrator(new: NewOrchestrator, write: Write) -> Orchestrator | Preview:
    """Make a preset, which is then called as the model `@orchestrator/NAME`."""
    return write(lambda tx: save_orchestrator(tx, write.caller, OrchestratorRow(), new))


@router.get("/orchestrators/{orchestrator_id}")
@requires("org:orchestrators:read")
def read_orchestrator(orchestrator_id: str, access: Access) -> Orchestrator:
    """One orchestrator."""
    with access.read() as tx:
        return Orchestrator.model_validate(require_orchestrator(tx, orchestrator_id))


@router.patch("/orchestrators/{orchestrator_id}")
@requires("org:orchestrators:write")
def update_orchestrator(orchestrator_id: str, change: OrchestratorChange, write: Write) -> Orchestrator | Preview:
    """Change the given fields, which makes a revision."""
    return write(lambda tx: save_orchestrator(tx, write.caller, require_orchestrator(tx, orchestrator_id), change))


@router.delete("/orchestrators/{orchestrator_id}", **DELETES)
@requires("org:orchestrators:write")
def delete_orchestrator(orchestrator_id: str, write: Write) -> Preview | None:
    """Delete it with its revisions, unless a central point points at it."""
    return write(lambda tx: orchestrators.delete_orchestrator(tx, orchestrator_id))


@router.post("/orchestrators/{orchestrator_id}/revisions/{revision}/restore")
@requires("org:orchestrators:write")
def restore_orchestrator(orchestrator_id: str, revision: int, write: Write) -> Orchestrator | Preview:
    """Make an earlier state the latest revision."""

    def restore(tx: Transaction) -> Orchestrator:
        row = require_orchestrator(tx, orchestrator_id)
        return save_orchestrator(tx, write.caller, row, revisions.fields_at(tx, row, revision, NewOrchestrator))

    return write(restore)


add_history_routes(
    router, "/orchestrators/{orchestrator_id}", "orchestrator", require_orchestrator, "org:orchestrators:read"
)


@router.get("/central-points")
@requires("org:central-points:read")
def list_central_points(access: Access, paging: Paging) -> Page[CentralPoint]:
    """The organization's central points, oldest first."""
    with access.read() as tx:
        return paging.fetch(tx, select(CentralPointRow), CentralPointRow.id, CentralPoint.model_validate)


@router.post("/central-points", status_code=201)
@requires("org:central-points:write")
def create_central_point(new: NewCentralPoint, access: Access) -> CentralPoint:
    """Give an orchestrator a lasting name, which is then called as the model `@central/NAME`."""
    with access.write() as tx:
        return save_central_point(tx, CentralPointRow(), new)


@router.get("/central-points/{point_id}")
@requires("org:central-points:read")
def read_central_point(point_id: str, access: Access) -> CentralPoint:
    """One central point."""
    with access.read() as tx:
        return CentralPoint.model_validate(require_central_point(tx, point_id))


@router.patch("/central-points/{point_id}")
@requires("org:central-points:write")
def update_central_point(point_id: str, change: CentralPointChange, access: Access) -> CentralPoint:
    """Point it at another orchestrator, which moves every caller at once."""
    with access.write() as tx:
        return save_central_point(tx, require_central_point(tx, point_id), change)


@router.delete("/central-points/{point_id}", status_code=204)
@requires("org:central-points:write")
def delete_central_point(point_id: str, access: Access) -> None:
    """Delete the name. Its orchestrator stays."""
    with access.write() as tx:
        tx.delete(require_central_point(tx, point_id))
