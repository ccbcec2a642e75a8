"""What an organization's plan allows. A tier is stored as the platform setting `tier.{name}`."""

from decimal import Decimal
from typing import Annotated, Final

from msgspec import Meta, Struct

UNLIMITED: Final = -1

Limit = Annotated[int, Meta(ge=UNLIMITED, le=10**12)]


class Tier(Struct, frozen=True, forbid_unknown_fields=True):
    max_orchestrators: Limit = UNLIMITED
    max_central_points: Limit = UNLIMITED
    max_members: Limit = UNLIMITED
    max_llm_configs: Limit = UNLIMITED
    max_messages_per_day: Limit = UNLIMITED
    max_messages_per_month: Limit = UNLIMITED
    rate_limit_rpm: Limit = UNLIMITED
    rate_chat_limit_rpm: Limit = UNLIMITED
    rate_limit_burst: Limit = 0
    max_platform_spend_per_month: Decimal = Decimal(UNLIMITED)  # US dollars
    allow_byok: bool = True
    allow_settings: bool = True
    allow_custom_endpoints: bool = True
    allow_platform_keys: bool = True
    allow_reports: bool = True
    platform_models: tuple[str, ...] | None = None  # the names allowed on platform keys; None is all


BUILT_IN_TIERS: Final = {
    "free": Tier(
        max_orchestrators=1,
        max_central_points=1,
        max_members=3,
        max_llm_configs=0,
        max_messages_per_day=50,
        max_messages_per_month=500,
        rate_limit_rpm=60,
        rate_chat_limit_rpm=10,
        rate_limit_burst=20,
        max_platform_spend_per_month=Decimal(1),
        allow_byok=False,
        allow_settings=False,
        allow_custom_endpoints=False,
        platform_models=("default",),
    ),
    "starter": Tier(
        max_orchestrators=3,
        max_central_points=3,
        max_members=10,
        max_llm_configs=3,
        max_messages_per_day=500,
        max_messages_per_month=5_000,
        rate_limit_rpm=180,
        rate_chat_limit_rpm=30,
        rate_limit_burst=60,
        max_platform_spend_per_month=Decimal(10),
        allow_custom_endpoints=False,
    ),
    "pro": Tier(
        max_orchestrators=10,
        max_central_points=10,
        max_members=25,
        max_llm_configs=10,
        max_messages_per_day=2_500,
        max_messages_per_month=25_000,
        rate_limit_rpm=360,
        rate_chat_limit_rpm=60,
        rate_limit_burst=120,
        max_platform_spend_per_month=Decimal(100),
        allow_custom_endpoints=False,
    ),
    "enterprise": Tier(rate_limit_rpm=6_000, rate_chat_limit_rpm=1_000, rate_limit_burst=2_000),
    "unlimited": Tier(rate_limit_burst=UNLIMITED),
}
