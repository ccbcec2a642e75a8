"""Slows the guessing of passwords. The counts are in the database, so they hold across workers and restarts."""

import math
from contextlib import suppress
from datetime import timedelta
from ipaddress import IPv6Address, ip_network

from sqlalchemy import delete

from tollhouse.errors import RateLimitedError
from tollhouse.storage.tables import now
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.tables import LoginCounterRow
from tollhouse.tenancy.tokens import Tokens

_FREE_FOR_PAIR, _FREE_FOR_ACCOUNT, _FREE_FOR_ADDRESS = 5, 20, 100  # wrong tries before the waiting starts
_FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS = 2, 15 * 60
_FORGIVEN_AFTER = timedelta(hours=1)  # with no wrong try
_KEPT_FOR = timedelta(days=90)


class Guesses:
    """One account, tried from one address."""

    def __init__(self, tokens: Tokens, email: str, password_hash: str | None, address: str | None) -> None:
        account = f"{email} {password_hash}"  # a new password starts afresh, so a reset lets its owner in at once
        network = network_of(address)
        self._pair = tokens.keyed_hash("guesses by pair", f"{network} {account}")
        self._shared = {
            tokens.keyed_hash("guesses by account", account): _FREE_FOR_ACCOUNT,
            tokens.keyed_hash("guesses by address", network): _FREE_FOR_ADDRESS,
        }

    def check(self, tx: Transaction) -> None:
        pair = tx.get(LoginCounterRow, self._pair)
        waits = [_wait(pair, _FREE_FOR_PAIR)]
        # Otherwise anyone could lock a person out of the place where they always log in.
        if not (pair and pair.has_succeeded):
            waits += [_wait(tx.get(LoginCounterRow, subject), free) for subject, free in self._shared.items()]
        if (seconds := math.ceil(max(waits))) > 0:
            message = f"Too many wrong passwords. Try again in {seconds} s."
            raise RateLimitedError(message, headers={"Retry-After": str(seconds)})

    def failed(self, tx: Transaction) -> None:
        stale = LoginCounterRow.updated_at < now() - _FORGIVEN_AFTER
        tx.execute(delete(LoginCounterRow).where(stale, ~LoginCounterRow.has_succeeded))
        for subject in (self._pair, *self._shared):
            counter = _counter(tx, subject)
            counter.failures = 1 if counter.updated_at < now() - _FORGIVEN_AFTER else counter.failures + 1
            counter.updated_at = now()

    def succeeded(self, tx: Transaction) -> None:
        tx.execute(delete(LoginCounterRow).where(LoginCounterRow.updated_at < now() - _KEPT_FOR))
        pair = _counter(tx, self._pair)
        pair.failures, pair.has_succeeded, pair.updated_at = 0, True, now()


def _counter(tx: Transaction, subject: str) -> LoginCounterRow:
    counter = tx.get(LoginCounterRow, subject)
    if counter is None:
        counter = LoginCounterRow(subject=subject, failures=0, has_succeeded=False, updated_at=now())
        tx.add(counter)
    return counter


def _wait(counter: LoginCounterRow | None, free: int) -> float:
    if counter is None or counter.failures < free:
        return 0
    seconds = min(_FIRST_WAIT_SECONDS << min(counter.failures - free, 20), _LONGEST_WAIT_SECONDS)
    return seconds - (now() - counter.updated_at).total_seconds()


def network_of(address: str | None) -> str:
    """Whoever has one IPv6 address has its whole /64."""
    with suppress(ValueError):
        parsed = IPv6Address(address or "")
        return str(parsed.ipv4_mapped or ip_network((int(parsed), 64), strict=False) if int(parsed) >> 32 else parsed)
    return address or ""
