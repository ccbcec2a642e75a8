"""Finds what refers to a connection."""

from collections.abc import Iterable

from sqlalchemy import select

from tollhouse.catalog.settings import setting_value
from tollhouse.catalog.tables import ConnectionRow, ModelRow, OrchestratorRow
from tollhouse.storage.transaction import Transaction


def users_of_connection(tx: Transaction, connection: ConnectionRow, *, by_slug_only: bool = False) -> list[str]:
    """Its owner's active orchestrators and named models that would lose it, as words for a message."""

    def names_it(names: Iterable[str | None]) -> bool:
        return any(name and name.lower().startswith(f"{connection.slug}/") for name in names)

    default_id = setting_value(tx, "default_llm_config_id")
    orchestrators = [
        f"the orchestrator '{row.name}'"
        for row in tx.scalars(select(OrchestratorRow).where(OrchestratorRow.is_active).order_by(OrchestratorRow.id))
        if names_it([row.model, *row.model_by_media_type.values()])
        or (not by_slug_only and (row.llm_config_id or default_id) == connection.id)
    ]
    models = [
        f"the model '{row.name}'"
        for row in tx.scalars(select(ModelRow).where(ModelRow.is_active).order_by(ModelRow.id))
        if names_it([*(target["model"] for target in row.targets), *row.fallbacks])
    ]
    return orchestrators + models
