"""Named models: the same routes for the platform and for an organization."""

from functools import partial

from fastapi import APIRouter
from sqlalchemy import select

from tollhouse.catalog import models, revisions
from tollhouse.catalog.models import AvailableModels, Model, ModelChange, ModelContent, NewModel, require_model
from tollhouse.catalog.preview import Preview
from tollhouse.catalog.routes.history import add_history_routes
from tollhouse.catalog.routes.writing import CREATES, DELETES, Write
from tollhouse.catalog.tables import ModelRow
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.guard import Access, guarded_router, requires
from tollhouse.web.paging import Page, Paging


def _router(prefix: str, owner: str, permission: str) -> APIRouter:
    router = guarded_router(prefix, "Named models")
    reading, writing = requires(f"{permission}:read"), requires(f"{permission}:write")

    @router.get("/models", name=f"list_{owner}_models")
    @reading
    def list_models(access: Access, paging: Paging) -> Page[Model]:
        """The named models, oldest first."""
        with access.read() as tx:
            return paging.fetch(tx, select(ModelRow), ModelRow.id, partial(models.present_model, tx))

    @router.post("/models", name=f"create_{owner}_model", **CREATES)
    @writing
    def create_model(new: NewModel, write: Write) -> Model | Preview:
        """Give a name to one or more models, with their defaults and fallbacks."""
        return write(lambda tx: models.save_model(tx, write.caller, ModelRow(), new))

    @router.get("/models/{model_id}", name=f"read_{owner}_model")
    @reading
    def read_model(model_id: str, access: Access) -> Model:
        """One named model."""
        with access.read() as tx:
            return models.present_model(tx, require_model(tx, model_id))

    @router.patch("/models/{model_id}", name=f"update_{owner}_model")
    @writing
    def update_model(model_id: str, change: ModelChange, write: Write) -> Model | Preview:
        """Change the given fields, which makes a revision."""
        return write(lambda tx: models.save_model(tx, write.caller, require_model(tx, model_id), change))

    @router.delete("/models/{model_id}", name=f"delete_{owner}_model", **DELETES)
    @writing
    def delete_model(model_id: str, write: Write) -> Preview | None:
        """Delete it with its revisions. Stored choices that name it go to the default, with a warning."""
        return write(lambda tx: models.delete_model(tx, model_id))

    @router.post("/models/{model_id}/revisions/{revision}/restore", name=f"restore_{owner}_model")
    @writing
    def restore_model(model_id: str, revision: int, write: Write) -> Model | Preview:
        """Make an earlier state the latest revision."""

        def restore(tx: Transaction) -> Model:
            row = require_model(tx, model_id)
            return models.save_model(tx, write.caller, row, revisions.fields_at(tx, row, revision, ModelContent))

        return write(restore)

    add_history_routes(router, "/models/{model_id}", f"{owner}_model", require_model, f"{permission}:read")
    return router


_platforms = _router("/api/admin", "platform", "system:providers")
_organizations = _router("/api/orgs/{org_id}", "org", "org:settings")
ROUTERS = [_platforms, _organizations]


@_organizations.get("/available-models")
@requires("org:read")
def list_available_models(access: Access) -> AvailableModels:
    """What a picker offers: the organization's own named models if it has any, else the platform's."""
    with access.read() as tx:
        return models.available_models(tx)
