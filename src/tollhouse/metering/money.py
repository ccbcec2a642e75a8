"""Money is a whole number of picodollars: a price per million tokens with six decimals is then exact per token."""

from decimal import Context, Decimal
from typing import Final

DOLLAR: Final = 10**12
MOST_FOR_ONE_CALL: Final = 1_000_000 * DOLLAR  # so that a provider's nonsense still fits a 64-bit column

_EXACT = Context(prec=60)


def from_dollars(dollars: Decimal) -> int:
    return round(dollars.scaleb(12, _EXACT))


def dollars(amount: int) -> Decimal:
    """With no trailing zero."""
    return _EXACT.divide(amount, DOLLAR)


def as_text(amount: int) -> str:
    return f"{dollars(amount):f}"


def split(amount: int) -> tuple[int, int]:
    """Sums are stored as millions and a rest, which add up apart: 64 bits of picodollars end at $9.2 million."""
    return divmod(amount, 10**6)


def joined(millions: int | Decimal, rest: int | Decimal) -> int:
    return int(millions) * 10**6 + int(rest)
