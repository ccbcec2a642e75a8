"""Why this model, and which models are gone."""

from typing import Annotated

from fastapi.responses import JSONResponse

from tollhouse.catalog.explanation import Explanation, explain
from tollhouse.catalog.loading import Loader
from tollhouse.catalog.retired import RetiredModel, retired_models
from tollhouse.catalog.snapshots import Snapshots
from tollhouse.routing.cascade import SAMPLING_KEYS
from tollhouse.routing.resolve import Wish, resolve
from tollhouse.routing.snapshot import Organization, Snapshot
from tollhouse.tenancy.guard import Access, guarded_router, requires
from tollhouse.web.paging import Page
from tollhouse.web.schemas import Input
from tollhouse.web.services import provided

router = guarded_router("/api", "Routing")

Loading = Annotated[Loader, provided(Loader)]


class Question(Input):
    """What a call would ask for."""

    model: str | None = None
    temperature: float | None = None
    top_p: float | None = None
    max_tokens: int | None = None
    is_embedding: bool = False


@router.post("/orgs/{org_id}/resolve", response_model=Explanation)
@requires("org:settings:read")
async def resolve_model(
    question: Question, access: Access, snapshots: Annotated[Snapshots, provided(Snapshots)]
) -> Explanation | JSONResponse:
    """The plan for a call, without making it. A call that would be refused gets that error, with the `steps`."""
    settings = {key: value for key in SAMPLING_KEYS if (value := getattr(question, key)) is not None}
    wish = Wish(question.model, settings, question.is_embedding)
    plan = resolve(await snapshots.of(access.org_id), access.caller.models, wish)
    if plan.refusal:
        error = plan.refusal.error()
        return JSONResponse(
            {"error": {"code": error.kind, "message": error.message}, "steps": plan.steps}, error.status
        )
    return explain(plan)


@router.get("/orgs/{org_id}/retired-models")
@requires("org:settings:read")
def list_org_retired_models(access: Access, loader: Loading) -> Page[RetiredModel]:
    """Stored choices that a provider has called gone in the last week, each with the names that lead to it."""
    with access.read() as tx:
        return Page(items=retired_models(tx, Snapshot(loader.platform(tx), loader.organization(tx))), next_cursor=None)


@router.get("/admin/retired-models")
@requires("system:providers:read")
def list_platform_retired_models(access: Access, loader: Loading) -> Page[RetiredModel]:
    """The same for the platform's connections."""
    with access.read() as tx:
        return Page(items=retired_models(tx, Snapshot(loader.platform(tx), Organization())), next_cursor=None)
