"""Sets up an empty database: an administrator, the organization `default` and its API key."""

from dataclasses import dataclass, field

from sqlalchemy import select

from tollhouse.config import Config
from tollhouse.ids import new_id
from tollhouse.storage.database import Database
from tollhouse.storage.scope import ALL_TENANTS, PLATFORM, SYSTEM
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.api_keys import NewApiKey, create_org_key
from tollhouse.tenancy.callers import OPERATOR
from tollhouse.tenancy.fields import Email, NewPassword, checked
from tollhouse.tenancy.organizations import NewOrganization, create_organization
from tollhouse.tenancy.passwords import Passwords, new_password
from tollhouse.tenancy.permissions import ORG_ADMIN, SYS_ADMIN
from tollhouse.tenancy.tables import MembershipRow, UserRow
from tollhouse.tenancy.tokens import Tokens


@dataclass(frozen=True, slots=True)
class FirstStart:
    email: str
    password: str | None = field(repr=False)  # None when the operator chose it
    org_id: str
    api_key: str = field(repr=False)


def first_start(database: Database, config: Config, tokens: Tokens, passwords: Passwords) -> FirstStart | None:
    """What to print, for the one process that did the work."""
    with database.read(PLATFORM) as tx:
        if is_set_up(tx):
            return None
    email = checked(Email, config.admin_email, "TOLLHOUSE_ADMIN_EMAIL")
    chosen = config.admin_password.get_secret_value() if config.admin_password else None
    password = checked(NewPassword, chosen, "TOLLHOUSE_ADMIN_PASSWORD") if chosen else new_password()
    admin = UserRow(email=email, password_hash=passwords.hash(password), roles=[SYS_ADMIN], is_vouched=True)

    with database.write(ALL_TENANTS, SYSTEM) as tx:
        if is_set_up(tx):
            return None
        tx.add(admin)
        org = create_organization(tx, new_id(), NewOrganization(name="default", domain="default", tier="unlimited"))
        tx.add(MembershipRow(org_id=org.org_id, user_id=admin.id, role=ORG_ADMIN, is_admin=True))
        key = create_org_key(tx, tokens, OPERATOR, org.org_id, NewApiKey(name="First key"))
    return FirstStart(email, None if chosen else password, org.org_id, key.key)


def is_set_up(tx: Transaction) -> bool:
    return tx.scalar(select(UserRow.id).limit(1)) is not None
