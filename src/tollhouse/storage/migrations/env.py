"""Alembic runs this file for `migrate`, which owns the connection and its transaction."""

from alembic import context

if __name__ == "env_py":  # the name under which Alembic loads it
    context.configure(connection=context.config.attributes["connection"], transactional_ddl=True)
    context.run_migrations()
