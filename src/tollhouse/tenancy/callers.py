"""Who is calling, and what they may do in the organization that the request names."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from typing import Final

from tollhouse.errors import ForbiddenError
from tollhouse.tenancy.permissions import ALL_PERMISSIONS


@dataclass(frozen=True, slots=True)
class Caller:
    user_id: str | None = None
    api_key_id: str | None = None
    org_id: str | None = None
    permissions: frozenset[str] = frozenset()
    login_id: str | None = None

    # What an API key is limited to. None is no limit.
    models: tuple[str, ...] | None = None
    rpm: int | None = None
    tpm: int | None = None
    max_concurrent: int | None = None
    expires_at: datetime | None = None

    @property
    def owner_id(self) -> str:
        """Whose conversations and documents these are: a person's, or else the organization's key's."""
        return self.user_id or self.api_key_id or ""

    def may(self, permission: str) -> bool:
        return permission in self.permissions

    def require(self, permission: str) -> None:
        if permission not in self.permissions:
            way_out = "Use a key that has it." if self.api_key_id else "Ask an administrator for a role that has it."
            raise ForbiddenError(f"This needs the permission {permission}. {way_out}")

    def require_all(self, permissions: Collection[str], deed: str) -> None:
        """Nobody grants, or takes away, what they do not hold."""
        if missing := sorted(set(permissions) - self.permissions):
            named = ", ".join(missing[:5]) + (f" and {len(missing) - 5} more" if len(missing) > 5 else "")
            raise ForbiddenError(f"To {deed}, you must hold {named} yourself.")

    def require_to_empower(self, permissions: Collection[str], deed: str) -> None:
        """For granting to a person, whose login would be free of this key's model list and limits."""
        self.require_all(permissions, deed)
        is_limited = any(limit is not None for limit in (self.models, self.rpm, self.tpm, self.max_concurrent))
        if is_limited and "chat:use" in permissions:
            raise ForbiddenError(f"A key with a model list or limits cannot {deed}, as a person would not have them.")


NOBODY: Final = Caller()
OPERATOR: Final = Caller(permissions=ALL_PERMISSIONS)  # the command line, which has the database and the master key
