"""Indexes for spend over all organizations, and for finding the calls that went wrong."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.drop_index("ix_usage_rollups_dimension_day", "usage_rollups")
    op.create_index(
        "ix_usage_rollups_spend",
        "usage_rollups",
        ["dimension", "day", "value", "org_id", "calls", "errors", "cost_millions", "cost_rest"],
    )
    is_by_payer = sa.text("dimension = 'is_byok'")
    op.create_index(
        "ix_usage_rollups_spenders",
        "usage_rollups",
        ["dimension", "org_id", "day", "cost_millions"],
        sqlite_where=is_by_payer,
        postgresql_where=is_by_payer,
    )
    is_unusual = sa.text("status <> 'success'")
    op.create_index(
        "ix_ledger_org_id_status",
        "ledger",
        ["org_id", "status", "created_at", "request_id"],
        sqlite_where=is_unusual,
        postgresql_where=is_unusual,
    )
