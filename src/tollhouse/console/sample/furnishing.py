"""Fills an empty install with sample data, through the services that the API uses."""

import random
from dataclasses import dataclass
from typing import Any, Final

from tollhouse import typed
from tollhouse.catalog.connection_schemas import NewConnection, NewProvider
from tollhouse.catalog.connections import Connections
from tollhouse.catalog.models import NewModel, save_model
from tollhouse.catalog.orchestrators import NewCentralPoint, NewOrchestrator, save_central_point, save_orchestrator
from tollhouse.catalog.settings import put_setting
from tollhouse.catalog.tables import CentralPointRow, ModelRow, OrchestratorRow, RetiredModelRow
from tollhouse.console.forms import validated
from tollhouse.console.sample.provider import MODELS, RETIRED
from tollhouse.console.sample.usage import Traffic, month_of_calls
from tollhouse.ids import new_id
from tollhouse.metering.budgets import NewBudget, create_budget
from tollhouse.metering.overrides import NewPrice, set_price
from tollhouse.metering.recording import record
from tollhouse.storage.database import Database
from tollhouse.storage.scope import PLATFORM, SYSTEM, Actor, Scope
from tollhouse.storage.tables import now
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy import api_keys, members, users
from tollhouse.tenancy.callers import OPERATOR
from tollhouse.tenancy.organizations import NewOrganization, create_organization
from tollhouse.tenancy.tables import UserRow
from tollhouse.tenancy.tokens import Tokens

LOGINS: Final = {
    "operator@platform.example": "System admin",
    "admin@acme.example": "Organization admin",
    "member@acme.example": "Member",
    "engineer@platform.example": "Engineer",
}

# Each with its tier, and its traffic as a share of the first one's.
_ORGANIZATIONS = {
    "Acme": ("enterprise", 1.0),
    "Harbor Logistics": ("enterprise", 0.55),
    "Lantern Health": ("pro", 0.3),
    "Quarry Analytics": ("pro", 0.18),
    "Meadow Books": ("starter", 0.025),
    "Tin Kettle": ("free", 0.0),
}
_OPERATIONS = [
    {"name": "Is it signed?", "type": "validation", "prompt": "Have both parties signed the contract?"},
    {"name": "Parties", "type": "extraction", "prompt": "List the parties to the contract."},
    {"name": "Liability", "type": "traffic_light", "prompt": "How much risk is in the liability clause?"},
    {"name": "Summary", "type": "analysis", "prompt": "What does the contract commit us to?"},
]


@dataclass(frozen=True, slots=True)
class Furnisher:
    database: Database
    connections: Connections
    tokens: Tokens
    provider_url: str
    password_hash: str

    def furnish(self) -> None:
        with self.database.write(PLATFORM, SYSTEM) as tx:
            shared = self._platform(tx)
        dice = random.Random(1)
        for name, (tier, share) in _ORGANIZATIONS.items():
            domain = typed.slug_of(name)
            with self.database.write(PLATFORM, SYSTEM) as tx:
                people = {role: self._user(tx, f"{role}@{domain}.example") for role in ("admin", "member", "viewer")}
            with self.database.write(Scope(new_id()), Actor(people["admin"].id)) as tx:
                new = NewOrganization(name=f"{name} (sample)", domain=domain, tier=tier)
                org_id = create_organization(tx, tx.org_id, new).org_id
                for role, user in people.items():
                    members.join(tx, user, f"org_{role}")
                traffic = self._organization(tx, shared, people["member"], tier, share) if share else []
            with self.database.bulk() as connection:
                record(connection, list(month_of_calls(org_id, traffic, dice)))

    def _user(self, tx: Transaction, email: str, *roles: str) -> UserRow:
        user = UserRow(email=email, password_hash=self.password_hash, roles=list(roles), is_vouched=True)
        return users.add_user(tx, user)

    def _connect(self, tx: Transaction, kind: str, name: str, **fields: Any) -> str:
        fields |= {"name": f"{name} (sample)", "slug": typed.slug_of(name), "provider": kind}
        fields |= {"base_url": self.provider_url, "api_key": f"sample-key-for-{kind}-that-opens-nothing"}
        fields |= {"models": [model for model, (owner, *_) in MODELS.items() if owner == kind]}
        fields |= {"region": "us" if kind == "openai" else "eu", "additional_config": {"api": "chat"}}
        new = validated(NewProvider, fields) if "type" in fields else validated(NewConnection, fields)
        return self.connections.create(tx, OPERATOR, new).id

    def _platform(self, tx: Transaction) -> dict[str, str]:
        self._user(tx, "engineer@platform.example", "engineer")
        shared = {
            "openai": self._connect(tx, "openai", "OpenAI", type="official", is_default=True),
            "mistral": self._connect(tx, "mistral", "Mistral", type="official"),
        }
        for model, (kind, per_input, per_output) in MODELS.items():
            rates = {"input_per_mtok": per_input, "output_per_mtok": per_output}
            set_price(tx, validated(NewPrice, {"provider": kind, "model": model, **rates}))
        _model(tx, "fast", "openai/gpt-6-luna", "mistral/mistral-small-latest", is_default=True)
        _model(tx, "smart", "openai/gpt-6", "mistral/mistral-large-latest", defaults={"temperature": 0.5})
        _model(tx, "legacy", f"openai/{RETIRED}", "openai/gpt-6-luna")
        tx.add(RetiredModelRow(connection_id=shared["openai"], provider="openai", model=RETIRED, last_seen_at=now()))
        put_setting(tx, OPERATOR, "max_tokens", 4096, overridable=False)
        put_setting(tx, OPERATOR, "timeout", 120)
        takes_all = {"model": "gpt-*", "capabilities": {"supports_sampling_while_reasoning": True}}
        put_setting(tx, OPERATOR, "model_profiles", [takes_all])  # as the stand-in does
        put_setting(tx, OPERATOR, "rag.llm_model", "fast")
        return shared

    def _organization(
        self, tx: Transaction, shared: dict[str, str], member: UserRow, tier: str, share: float
    ) -> list[Traffic]:
        backend, batch = (
            api_keys.create_org_key(tx, self.tokens, OPERATOR, tx.org_id, api_keys.NewApiKey(name=name)).id
            for name in ("Production backend", "Nightly batch")
        )
        put_setting(tx, OPERATOR, "temperature", 0.3)
        put_setting(tx, OPERATOR, "max_retries", 3)
        overrides = {"temperature": 0.2, "max_tokens": 8000, "timeout": 45}
        support = _orchestrator(tx, "support", model="smart", system_prompt="Be brief.", settings_override=overrides)
        _orchestrator(tx, "contract-review", model="smart", operations=_OPERATIONS)
        save_central_point(tx, CentralPointRow(), NewCentralPoint(name="helpdesk", orchestrator_id=support))
        for scope, scope_id, limit in (("org", None, 400), ("key", batch, 60), ("orchestrator", support, 150)):
            fields = {"scope": scope, "scope_id": scope_id, "period": "month", "limit": round(limit * share)}
            create_budget(tx, validated(NewBudget, fields))
        on_backend, in_batch = {"api_key_id": backend}, {"api_key_id": batch, "requested_model": "bulk"}
        by_support = {
            "requested_model": "@orchestrator/support",
            "orchestrator_id": support,
            "orchestrator_revision": 1,
        }
        by_member = {"user_id": member.id, "requested_model": "mistral/mistral-large-latest"}
        traffic = [
            Traffic(70 * share, "gpt-6", shared["openai"], False, on_backend | by_support),
            Traffic(110 * share, "gpt-6-luna", shared["openai"], False, on_backend | {"requested_model": "fast"}),
            Traffic(20 * share, "mistral-large-latest", shared["mistral"], False, by_member),
        ]
        if tier == "enterprise":  # the stand-in is a custom endpoint, which lower tiers may not have
            own = self._connect(tx, "deepseek", "Own DeepSeek")
            _model(tx, "bulk", "own-deepseek/deepseek-flash", "fast")
            traffic.append(Traffic(260 * share, "deepseek-flash", own, True, in_batch))
        return traffic


def _model(tx: Transaction, name: str, target: str, fallback: str, **fields: Any) -> None:
    new = validated(NewModel, {"name": name, "targets": [target], "fallbacks": [fallback], **fields})
    save_model(tx, OPERATOR, ModelRow(), new)


def _orchestrator(tx: Transaction, name: str, **fields: Any) -> str:
    return save_orchestrator(tx, OPERATOR, OrchestratorRow(), validated(NewOrchestrator, {"name": name, **fields})).id
