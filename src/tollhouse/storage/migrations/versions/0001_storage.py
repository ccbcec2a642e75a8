"""Change notices."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

ID = sa.String(36).with_variant(sa.String(36, collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "topic_versions",
        sa.Column("topic", sa.Text(), nullable=False),
        sa.Column("version", ID, nullable=False),
        sa.Column("changed_at", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("topic", name=op.f("pk_topic_versions")),
    )
    op.create_index(op.f("ix_topic_versions_changed_at"), "topic_versions", ["changed_at"], unique=False)
