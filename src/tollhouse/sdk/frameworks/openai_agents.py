"""A model for the OpenAI Agents SDK."""

from typing import Any

from agents import ModelSettings, OpenAIChatCompletionsModel
from agents.tracing import get_trace_processors, set_trace_processors
from agents.tracing.processors import default_processor

from tollhouse.sdk.factory import Blueprint

# By default the framework sends traces, prompts included, straight to OpenAI, whichever provider answers.
# That exporter is taken out, once. An application's own processors stay, and it may add this one again.
set_trace_processors([processor for processor in get_trace_processors() if processor is not default_processor()])


class GatewayModel(OpenAIChatCompletionsModel):
    """The framework keeps sampling settings on the agent. Those that the agent leaves unset come from here."""

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint.model, blueprint.openai_client())
        self._defaults = ModelSettings(
            temperature=blueprint.temperature, max_tokens=blueprint.max_tokens, include_usage=True
        )

    async def get_response(
        self,
        system_instructions: str | None,
        input: Any,  # noqa: A002
        model_settings: ModelSettings,
        *rest: Any,
        **named: Any,
    ) -> Any:
        settings = self._defaults.resolve(model_settings)
        return await super().get_response(system_instructions, input, settings, *rest, **named)

    def stream_response(
        self,
        system_instructions: str | None,
        input: Any,  # noqa: A002
        model_settings: ModelSettings,
        *rest: Any,
        **named: Any,
    ) -> Any:
        settings = self._defaults.resolve(model_settings)
        return super().stream_response(system_instructions, input, settings, *rest, **named)


build = GatewayModel
