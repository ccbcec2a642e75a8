"""What the routes of runs take and give."""

from datetime import datetime
from typing import Any, Literal

from tollhouse.metering.fields import Dollars
from tollhouse.web.schemas import Input, Output

RunStatus = Literal["queued", "running", "completed", "failed", "cancelled"]


class NewRun(Input):
    document_id: str


class OperationName(Output):
    name: str
    type: str


class Processor(Output):
    """What someone who may run it needs to know of an orchestrator with operations."""

    id: str
    name: str
    operations: list[OperationName]
    default_run_view: str | None


class Progress(Output):
    total: int
    completed: int
    failed: int


class RunUsage(Output):
    input_tokens: int = 0
    output_tokens: int = 0
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0


class RunSummary(Output):
    id: str
    status: RunStatus
    orchestrator_id: str
    orchestrator_name: str
    document_id: str
    document_name: str
    model: str
    default_run_view: str | None
    progress: Progress
    usage: RunUsage
    cost: Dollars | None
    cache_savings: Dollars
    waiting_for: str | None  # the class of the error that it is waiting out, such as rate_limited
    error: str | None
    error_code: str | None
    warnings: list[str]
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None


class Result(OperationName):
    status: Literal["pending", "completed", "failed", "skipped"]
    output: Any
    raw: str | None
    error: str | None
    model: str | None
    request_id: str | None


class Configuration(Output):
    """A run's snapshot."""

    revision: int
    provider: str
    model: str
    fallbacks: list[str]
    settings: dict[str, Any]
    system_prompt: str | None
    operations: list[dict[str, Any]]


class Run(RunSummary):
    results: list[Result]
    snapshot: Configuration | None  # for those who may read orchestrators
