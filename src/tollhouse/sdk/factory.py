"""Models for agent frameworks. Each talks to the gateway alone, so every provider works with every framework."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal, overload
from urllib.parse import quote

from tollhouse.sdk.client import Client
from tollhouse.sdk.transport import Gateway

if TYPE_CHECKING:
    from agents.models.interface import Model
    from google.adk.models.base_llm import BaseLlm
    from langchain_core.language_models import BaseChatModel
    from openai import AsyncOpenAI

_FRAMEWORKS = ("langgraph", "openai_agents", "google_adk")


@dataclass(frozen=True, slots=True)
class Blueprint:
    gateway: Gateway
    headers: dict[bytes, bytes]
    model: str
    temperature: float | None
    max_tokens: int | None

    def http_options(self) -> dict[str, Any]:
        """No connection is kept: a framework may start an event loop for each run, and it would die with that."""
        import httpx2

        limits = httpx2.Limits(max_connections=None, max_keepalive_connections=0)
        return self.gateway.options() | {"headers": self.headers, "limits": limits}

    def openai_client(self) -> AsyncOpenAI:
        import httpx2
        from openai import AsyncOpenAI

        http = httpx2.AsyncClient(**self.http_options())
        return AsyncOpenAI(base_url=f"{self.gateway.url}/v1", api_key=self.gateway.api_key, http_client=http)


class LLMModelFactory:
    """`agent_id` and `execution_id` label its models' calls in the ledger."""

    def __init__(
        self, client: Client | None = None, *, agent_id: str | None = None, execution_id: str | None = None
    ) -> None:
        self._client = client or Client()
        self._labels = {"agent": agent_id, "execution": execution_id}

    @overload
    def create_model_by_id(
        self,
        org_id: str,
        llm_config_id: str | None,
        model: str | None = None,
        framework: Literal["langgraph"] = "langgraph",
        *,
        temperature: float | None = None,
        max_tokens: int | None = None,
    ) -> BaseChatModel: ...

    @overload
    def create_model_by_id(
        self,
        org_id: str,
        llm_config_id: str | None,
        model: str | None = None,
        *,
        framework: Literal["openai_agents"],
        temperature: float | None = None,
        max_tokens: int | None = None,
    ) -> Model: ...

    @overload
    def create_model_by_id(
        self,
        org_id: str,
        llm_config_id: str | None,
        model: str | None = None,
        *,
        framework: Literal["google_adk"],
        temperature: float | None = None,
        max_tokens: int | None = None,
    ) -> BaseLlm: ...

    def create_model_by_id(
        self,
        org_id: str,
        llm_config_id: str | None,
        model: str | None = None,
        framework: str = "langgraph",
        *,
        temperature: float | None = None,
        max_tokens: int | None = None,
    ) -> Any:
        """A model on that connection of the organization. With None for it, `model` is any name that the gateway takes.

        Asks the gateway once, so that a wrong connection or name is refused here and not in the middle of a run.
        """
        if (name := framework.strip().lower().replace("-", "_")) not in _FRAMEWORKS:
            raise ValueError(f"framework must be one of {', '.join(_FRAMEWORKS)}, not {framework!r}")
        client = self._client.for_org(org_id)
        model = (model or "default") if llm_config_id is None else f"@llm-config/{llm_config_id}/{model or ''}"
        try:
            adapter = import_module(f"tollhouse.sdk.frameworks.{name}")
        except ImportError as error:
            extra = name.replace("_", "-")
            raise ImportError(f"{name} needs an extra ({error}). Run: pip install 'tollhouse[{extra}]'") from error
        client.request("GET", f"/v1/models/{quote(model, safe='')}")
        gateway = client._gateway
        return adapter.build(Blueprint(gateway, gateway.headers(**self._labels), model, temperature, max_tokens))
