"""Settings: each with its value, the level that it comes from, and any lock."""

from dataclasses import dataclass
from typing import Any

from fastapi import Response

from tollhouse.catalog import settings
from tollhouse.catalog.setting_keys import KNOWN, Known
from tollhouse.console import choices
from tollhouse.console.forms import Form
from tollhouse.console.table import ORG, PLATFORM, get, post
from tollhouse.console.visit import Visit
from tollhouse.providers.kinds import KINDS
from tollhouse.routing.cascade import NARROWING_KEYS, platform_or_org
from tollhouse.routing.snapshot import Setting, Snapshot

_GROUPS = {
    "Models": ("default_model", "fallback_model", "unknown_model", "workspace_llm_credential", "model_profiles"),
    "Calls": ("temperature", "top_p", "max_tokens", "budget_max_tokens", "timeout", "max_retries"),
    "Data": ("allowed_providers", "allowed_regions", "retention_days", "ledger_retention_days"),
    "Orchestrator defaults": ("default_llm_config_id", "default_temperature", "default_max_tokens", "default_timeout"),
    "Platform keys": (
        *("dev_credential_fallback", "share_environment_keys", "shared_account_fields", "shared_account_tool_types"),
    ),
}
SERVICE_FIELDS = ("llm_provider", "llm_model", "fallback_model", "temperature", "max_tokens")


@dataclass(frozen=True, slots=True)
class Shown:
    key: str
    description: str
    value: Any  # the one in force
    origin: str  # default, platform or organization
    is_locked: bool
    own: Setting | None  # what the level on this page has set, which may have lost to a lock
    is_closed: bool  # the platform has locked it against this organization
    is_shared: bool  # both levels can set it


def shown(visit: Visit, snapshot: Snapshot, key: str) -> Shown:
    known = next((known for known in KNOWN if known.match(key)), Known(key, str, "Your application's own."))
    own = (snapshot.platform if visit.is_platform else snapshot.org).settings.get(key)
    decided, platforms = platform_or_org(snapshot, key), snapshot.platform.settings.get(key)
    value = decided.value if decided else known.default
    is_closed = bool(platforms and platforms.is_locked and not visit.is_platform and key not in NARROWING_KEYS)
    origin, is_locked = (decided.origin, decided.is_locked) if decided else ("default", False)
    if key in NARROWING_KEYS and platforms and own and not visit.is_platform:
        value, origin = [item for item in own.value if item in platforms.value], "organization"
    return Shown(key, known.description, value, origin, is_locked, own, is_closed, len(known.levels) > 1)


def pickers(snapshot: Snapshot) -> dict[str, Any]:
    return {"snapshot": snapshot, "names": choices.model_names(snapshot), "providers": choices.PROVIDERS}


@get(f"{ORG}/settings", "org:settings:read")
@get(f"{PLATFORM}/settings", "system:settings:read")
def list_settings(visit: Visit) -> Response:
    snapshot, level = visit.snapshot(), "platform" if visit.is_platform else "organization"
    here = {known.key for known in KNOWN if level in known.levels}
    groups = {title: [shown(visit, snapshot, key) for key in keys if key in here] for title, keys in _GROUPS.items()}
    stored = (snapshot.platform if visit.is_platform else snapshot.org).settings
    others = [
        shown(visit, snapshot, key)
        for key in sorted(stored.keys() - {setting.key for group in groups.values() for setting in group})
        if not key.startswith("tier.") and key.partition(".")[2] not in SERVICE_FIELDS
    ]
    patterns = [key for key in here if "{provider}" in key and "{category}" not in key]
    return visit.page(
        "settings.html",
        groups={title: group for title, group in groups.items() if group},
        others=others,
        suggested=[pattern.format(provider=kind) for pattern in patterns for kind in KINDS],
        capabilities=choices.CAPABILITIES,
        **pickers(snapshot),
    )


@post(f"{ORG}/settings", "org:settings:write")
@post(f"{PLATFORM}/settings", "system:settings:write")
def put_setting(visit: Visit) -> Response:
    form, key = visit.form, visit.form.text("key")
    if "unset" in form:
        return visit.change(lambda tx: settings.delete_setting(tx, visit.caller, key), "settings", "Setting cleared.")
    new = form.read(settings.NewSetting, "key", value=_value(form, key), overridable="is_locked" not in form)
    return visit.change(lambda tx: settings.put_setting(tx, visit.caller, **dict(new)), "settings", "Setting saved.")


def _value(form: Form, key: str) -> Any:
    if key == "allowed_providers":
        return form.many("value")
    if key != "model_profiles":
        return form.text("value")
    rules: list[dict[str, Any]] = []
    for row in form.rows("value", "provider", "model", "name", "value"):
        place = {"provider": row["provider"], "model": row["model"]}
        if not rules or any(rules[-1][part] != text for part, text in place.items()):
            rules.append({**place, "capabilities": {}})
        rules[-1]["capabilities"][row["name"]] = choices.read_capability(row["name"], row["value"], "value")
    return rules
