"""Probes for a load balancer or an orchestrator."""

from pydantic import BaseModel

from tollhouse.tenancy.guard import PUBLIC, guarded_router, requires

router = guarded_router("/health", "Health")


class Health(BaseModel):
    status: str


@router.get("/live")
@requires(PUBLIC)
async def live() -> Health:
    """The process is running."""
    return Health(status="ok")


@router.get("/ready")
@requires(PUBLIC)
async def ready() -> Health:
    """The server can take calls."""
    return Health(status="ok")
