"""Probes for a load balancer or an orchestrator."""

from typing import Annotated

from pydantic import BaseModel

from tollhouse.errors import UnavailableError
from tollhouse.metering.meter import Meter
from tollhouse.tenancy.guard import PUBLIC, guarded_router, requires
from tollhouse.web.services import provided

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
async def ready(meter: Annotated[Meter, provided(Meter)]) -> Health:
    """The server can take calls. It still can while the database is away, and cannot while its disk is full."""
    if problem := meter.problem():
        raise UnavailableError(problem)
    return Health(status="ok")
