"""Documents and runs."""

import sys
from collections.abc import Iterator
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Query, Response
from fastapi.responses import PlainTextResponse

from tollhouse.runs import form, service
from tollhouse.runs.documents import Document, Documents
from tollhouse.runs.schemas import NewRun, Processor, Run, RunSummary
from tollhouse.runs.service import Runs
from tollhouse.tenancy.guard import Access, GuardedRoute, guarded_router, requires
from tollhouse.web.csv_export import ALSO_CSV, csv_response
from tollhouse.web.paging import Page, PageRequest, Paging
from tollhouse.web.services import provided

_ORG = "/api/orgs/{org_id}"
# The form's reader has its own limit, and names it in its refusal.
_uploads = APIRouter(prefix=_ORG, tags=["Documents"], route_class=GuardedRoute, max_body_size=sys.maxsize)
_documents = guarded_router(f"{_ORG}/documents", "Documents")
_runs = guarded_router(_ORG, "Runs")
ROUTERS = [_uploads, _documents, _runs]

Library = Annotated[Documents, provided(Documents)]
Service = Annotated[Runs, provided(Runs)]
Format = Annotated[Literal["json", "csv"], Query(alias="format")]

_LIST_COLUMNS = ["id", "created_at", "status", "orchestrator_name", "document_name", "model", "cost", "cache_savings"]


@_uploads.post("/documents", status_code=201, openapi_extra=form.OPENAPI)
@requires("chat:use")
async def upload_document(
    file: Annotated[form.SentFile, Depends(form.sent_file)], access: Access, documents: Library
) -> Document:
    """Upload a PDF, a DOCX, an image, or text, Markdown or CSV. Its kind is told from its content."""
    return await documents.add(access, file.name, file.content, file.declared_type, file.encoding)


@_documents.get("")
@requires("chat:use")
def list_documents(access: Access, documents: Library, paging: Paging) -> Page[Document]:
    """The caller's documents, newest first; with `org:orchestrators:read`, everyone's."""
    with access.read() as tx:
        return documents.page(tx, access.caller, paging)


@_documents.get("/{document_id}")
@requires("chat:use")
def read_document(document_id: str, access: Access, documents: Library) -> Document:
    """One document."""
    with access.read() as tx:
        return documents.read(tx, access.caller, document_id)


@_documents.get("/{document_id}/text", response_class=PlainTextResponse)
@requires("chat:use")
def read_document_text(document_id: str, access: Access, documents: Library) -> Response:
    """The text that was read from it, as a model that cannot read the file gets it."""
    with access.read() as tx:
        text = documents.content(tx, documents.read(tx, access.caller, document_id).id, "text")
    return PlainTextResponse(text, headers={"x-content-type-options": "nosniff"})


@_documents.delete("/{document_id}", status_code=204)
@requires("chat:use")
def delete_document(document_id: str, access: Access, documents: Library) -> None:
    """Delete it, unless a run is reading it. The results of its runs stay."""
    with access.write() as tx:
        documents.delete(tx, access.caller, document_id)


@_runs.get("/processors")
@requires("chat:use")
def list_processors(access: Access, paging: Paging) -> Page[Processor]:
    """The active orchestrators that have operations, without their prompts."""
    with access.read() as tx:
        return service.processors(tx, paging)


@_runs.post("/orchestrators/{orchestrator_id:path}/runs", status_code=202)  # a name may hold a slash
@requires("chat:use")
async def start_run(orchestrator_id: str, new: NewRun, access: Access, runs: Service) -> Run:
    """Queue a run of the orchestrator's operations on a document. The orchestrator's name does for its id."""
    return await runs.start(access, orchestrator_id, new.document_id)


@_runs.get("/runs", response_model=Page[RunSummary], responses=ALSO_CSV)
@requires("chat:use")
def list_runs(access: Access, runs: Service, paging: Paging, shape: Format = "json") -> Page[RunSummary] | Response:
    """The caller's runs without their results, newest first; with `org:orchestrators:read`, everyone's."""
    with access.read() as tx:
        page = runs.page(tx, access.caller, paging)
    if shape == "json":
        return page

    def rows(page: Page[RunSummary]) -> Iterator[list[object]]:
        while True:
            yield from ([getattr(run, column) for column in _LIST_COLUMNS] for run in page.items)
            if page.next_cursor is None:
                return
            with access.read() as tx:
                page = runs.page(tx, access.caller, PageRequest(500, page.next_cursor))

    return csv_response("runs.csv", _LIST_COLUMNS, rows(page))


@_runs.get("/runs/{run_id}", response_model=Run, responses=ALSO_CSV)
@requires("chat:use")
def read_run(run_id: str, access: Access, runs: Service, shape: Format = "json") -> Run | Response:
    """A run with its progress, its cost and its results so far."""
    with access.read() as tx:
        run = runs.read(tx, access.caller, run_id)
    return service.results_csv(run) if shape == "csv" else run


@_runs.post("/runs/{run_id}/cancel")
@requires("chat:use")
def cancel_run(run_id: str, access: Access, runs: Service) -> Run:
    """Stop it and its calls under way. Its results so far stay."""
    with access.write() as tx:
        return runs.cancel(tx, access.caller, run_id)


@_runs.delete("/runs/{run_id}", status_code=204)
@requires("chat:use")
def delete_run(run_id: str, access: Access, runs: Service) -> None:
    """Delete a run that has ended, with its results. The ledger keeps what it cost."""
    with access.write() as tx:
        runs.delete(tx, access.caller, run_id)
