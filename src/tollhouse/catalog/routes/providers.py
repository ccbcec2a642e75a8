"""The platform's connections."""

from collections.abc import Iterator
from contextlib import contextmanager

from pydantic.alias_generators import to_camel

from tollhouse.catalog.connection_schemas import (
    NewProvider,
    OfferedModel,
    OfferedProvider,
    PlatformProvider,
    ProviderChange,
)
from tollhouse.catalog.connections import Connections, live_connections
from tollhouse.catalog.preview import Preview
from tollhouse.catalog.routes.connections import Service
from tollhouse.catalog.routes.writing import CREATES, DELETES, Write
from tollhouse.catalog.secrets import masked, open_secret
from tollhouse.catalog.tables import ConnectionRow
from tollhouse.errors import ApiError
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.guard import ANY_CALLER, Access, guarded_router, requires
from tollhouse.web.schemas import Output

router = guarded_router("/providers", "Platform providers")


class OfferedProviders(Output):
    providers: list[OfferedProvider]


class OfferedModels(Output):
    models: list[OfferedModel]


class PlatformProviders(Output):
    providers: list[PlatformProvider]


@router.get("")
@requires(ANY_CALLER)
def list_offered_providers(access: Access, service: Service) -> OfferedProviders:
    """The enabled providers of this environment."""
    with access.read() as tx:
        return OfferedProviders(providers=[OfferedProvider.model_validate(row) for row in _offered(tx, service)])


@router.get("/models")
@requires(ANY_CALLER)
def list_offered_models(access: Access, service: Service) -> OfferedModels:
    """Their models, each under the name to call it by."""
    with access.read() as tx:
        models = [
            OfferedModel(
                id=f"{row.slug}/{model}",
                model=model,
                provider=row.name,
                provider_slug=row.slug,
                provider_id=row.id,
                is_default=row.is_default and model == row.models[0],
            )
            for row in _offered(tx, service)
            for model in row.models
        ]
    return OfferedModels(models=models)


@router.get("/admin")
@requires("system:providers:read")
def list_providers(access: Access, service: Service) -> PlatformProviders:
    """Every provider, with its key masked."""
    with access.read() as tx:
        rows = tx.scalars(live_connections().order_by(ConnectionRow.id)).all()
        return PlatformProviders(providers=[_present(tx, service, row) for row in rows])


@router.post("", **CREATES)
@requires("system:providers:write")
def create_provider(new: NewProvider, write: Write, service: Service) -> PlatformProvider | Preview:
    """Add a key that the platform pays for. Tenants may use the models that it lists."""
    with camel_case_errors():
        service.look_up(write.org_id, new)
        return write(lambda tx: _present(tx, service, service.create(tx, write.caller, new)))


@router.patch("/{connection_id}")
@requires("system:providers:write")
def update_provider(
    connection_id: str, change: ProviderChange, write: Write, service: Service
) -> PlatformProvider | Preview:
    """Change the given fields. An empty `apiKey` keeps the key."""
    with camel_case_errors():
        service.look_up(write.org_id, change)
        return write(lambda tx: _present(tx, service, service.update(tx, write.caller, connection_id, change)))


@router.delete("/{connection_id}", **DELETES)
@router.post("/{connection_id}/delete", name="delete_provider_by_post", **DELETES)
@requires("system:providers:write")
def delete_provider(connection_id: str, write: Write, service: Service) -> Preview | None:
    """Wipe the key and retire the provider, unless an active platform model uses it."""
    return write(lambda tx: service.delete(tx, connection_id))


@contextmanager
def camel_case_errors() -> Iterator[None]:
    """The service names fields as an organization's routes spell them."""
    try:
        yield
    except ApiError as error:
        if error.field:
            head = error.field.partition(".")[0]
            error.field, error.message = (
                text.replace(head, to_camel(head), 1) for text in (error.field, error.message)
            )
        raise


def _offered(tx: Transaction, service: Connections) -> list[ConnectionRow]:
    here = live_connections().where(ConnectionRow.is_enabled, ConnectionRow.environment == service.environment)
    return list(tx.scalars(here.order_by(ConnectionRow.id)))


def _present(tx: Transaction, service: Connections, row: ConnectionRow) -> PlatformProvider:
    derived = {
        "type": "official" if row.is_official else "custom",
        "api_key": masked(open_secret(tx, service.keyring, row)),
    }
    stored = {field: getattr(row, field) for field in PlatformProvider.model_fields if field not in derived}
    return PlatformProvider.model_validate(stored | derived)
