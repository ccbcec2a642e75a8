"""Settings: later levels win, unless an earlier one has locked the key."""

from collections.abc import Iterator, Mapping
from typing import Any, Final

from tollhouse.routing.plan import Decided, Origin
from tollhouse.routing.search import Choice, Search
from tollhouse.routing.snapshot import Level, Owner, Snapshot

SAMPLING_KEYS: Final = ("temperature", "top_p", "max_tokens")
NARROWING_KEYS: Final = ("allowed_providers", "allowed_regions")
CALL_KEYS: Final = (*SAMPLING_KEYS, "timeout", "max_retries", "fallback_model", *NARROWING_KEYS)

DEFAULTS: Final = {"timeout": 600, "max_retries": 2}
SERVICE_DEFAULTS: Final = {"temperature": 0.7, "max_tokens": 2000}
SERVICE_KEYS: Final = ("temperature", "max_tokens", "fallback_model")
ORCHESTRATOR_DEFAULT_KEYS: Final = ("temperature", "max_tokens", "timeout")

Layer = dict[str, Decided]


def cascade(search: Search, choice: Choice) -> tuple[Layer, list[str]]:
    """The settings of a call that came this way, and a warning for each value that lost to a lock."""
    decided: Layer = {}
    warnings = []
    layers = list(_layers(search, choice))
    if search.trace is not None:
        search.trace.append((decided, layers))
    for layer in layers:
        for key, later in layer.items():
            earlier = decided.get(key)
            if earlier and key in NARROWING_KEYS:  # under a lock too: nobody is made to send data further
                narrowed = [item for item in later.value if item in earlier.value]
                decided[key] = Decided(narrowed, later.origin, earlier.is_locked or later.is_locked)
            elif earlier and earlier.is_locked:
                if later.value != earlier.value:
                    warnings.append(
                        f"{key} is locked at {earlier.value} by the {earlier.origin}, "
                        f"so the {later.origin}'s {later.value} is not used"
                    )
            else:
                decided[key] = later
    return decided, warnings


def platform_or_org(snapshot: Snapshot, key: str) -> Decided | None:
    """A key that only these two levels can set."""
    platforms, orgs = snapshot.platform.settings.get(key), snapshot.org.settings.get(key)
    if orgs and not (platforms and platforms.is_locked):
        return Decided(orgs.value, Origin.ORGANIZATION, orgs.is_locked)
    return Decided(platforms.value, Origin.PLATFORM, platforms.is_locked, is_platforms=True) if platforms else None


def _layers(search: Search, choice: Choice) -> Iterator[Layer]:
    platform, org = search.snapshot.platform, search.snapshot.org
    yield _plain(DEFAULTS | (SERVICE_DEFAULTS if search.service else {}), Origin.DEFAULT)
    for level, owner, origin in (
        (platform, Owner.PLATFORM, Origin.PLATFORM),
        (org, Owner.ORGANIZATION, Origin.ORGANIZATION),
    ):
        yield _stored(level, CALL_KEYS, "", origin, is_platforms=level is platform)
        for model in choice.models:
            if model.owner is owner:
                yield _plain(model.defaults, Origin.MODEL, is_platforms=level is platform)
    for model in search.unusable_models:
        yield _plain({key: model.defaults[key] for key in NARROWING_KEYS if key in model.defaults}, Origin.MODEL)
    if search.category:
        for level in (platform, org):
            yield _stored(level, SERVICE_KEYS, f"{search.category}.", Origin.SERVICE, is_platforms=level is platform)
    if search.orchestrator:
        yield _stored(org, ORCHESTRATOR_DEFAULT_KEYS, "default_", Origin.ORCHESTRATOR, is_platforms=False)
        yield _plain(search.orchestrator.overrides, Origin.ORCHESTRATOR)
    yield _plain(search.request_settings, Origin.REQUEST)


def _stored(level: Level, keys: tuple[str, ...], prefix: str, origin: Origin, *, is_platforms: bool) -> Layer:
    found = ((key, level.settings.get(prefix + key)) for key in keys) if level.settings else ()
    return {key: Decided(setting.value, origin, setting.is_locked, is_platforms) for key, setting in found if setting}


def _plain(values: Mapping[str, Any], origin: Origin, *, is_platforms: bool = False) -> Layer:
    return {key: Decided(value, origin, is_platforms=is_platforms) for key, value in values.items()}
