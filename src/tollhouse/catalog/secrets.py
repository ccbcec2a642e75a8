"""A connection's secret, into its sealed column and out of it."""

import logging

import msgspec

from tollhouse.catalog.tables import ConnectionRow
from tollhouse.providers.endpoint import Endpoint, Secret
from tollhouse.providers.kinds import KINDS
from tollhouse.providers.references import is_reference
from tollhouse.storage.keyring import Keyring, UnsealError
from tollhouse.storage.scope import PLATFORM_ID
from tollhouse.storage.transaction import Transaction

logger = logging.getLogger(__name__)


def seal_secret(tx: Transaction, keyring: Keyring, row: ConnectionRow, secret: Secret) -> None:
    row.secret = keyring.seal(tx, row, "secret", msgspec.json.encode(secret))


def open_secret(tx: Transaction, keyring: Keyring, row: ConnectionRow) -> Secret | None:
    """None if it cannot be read. That stops this connection, and not its owner's others."""
    try:
        return msgspec.json.decode(keyring.unseal(tx, row, "secret"), type=Secret)
    except UnsealError as error:
        logger.error(error.message, extra={"org_id": row.org_id, "connection_id": row.id})
        return None


def endpoint_of(row: ConnectionRow, secret: Secret | None) -> Endpoint:
    return Endpoint(KINDS[row.provider], row.base_url, row.additional_config, secret, row.org_id == PLATFORM_ID)


def masked(secret: Secret | None) -> str:
    """Enough to tell keys apart, and never more than half of one."""
    key = secret.api_key if secret else ""
    if is_reference(key) or not key:
        return key
    head, tail = (11, 4) if len(key) >= 30 else (4, 4) if len(key) >= 20 else (0, 2) if len(key) >= 10 else (0, 0)
    return f"{key[:head]}...{key[len(key) - tail :]}"
