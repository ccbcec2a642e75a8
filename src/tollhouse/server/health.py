"""Probes for a load balancer or an orchestrator."""

from fastapi import APIRouter
from pydantic import BaseModel

router = APIRouter(prefix="/health", tags=["Health"])


class Health(BaseModel):
    status: str


@router.get("/live")
async def live() -> Health:
    """The process is running."""
    return Health(status="ok")


@router.get("/ready")
async def ready() -> Health:
    """The server can take calls."""
    return Health(status="ok")
