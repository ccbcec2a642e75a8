"""A model for Google's Agent Development Kit."""

from collections.abc import AsyncGenerator

from google.adk.integrations.openai import OpenAILlm
from google.adk.models import LlmRequest, LlmResponse

from tollhouse.sdk.factory import Blueprint


class GatewayLlm(OpenAILlm):
    """An agent's own `generate_content_config` wins over these two."""

    temperature: float | None = None
    max_tokens: int | None = None  # the framework's 4,096 would overrule the gateway's settings

    def generate_content_async(
        self, llm_request: LlmRequest, stream: bool = False
    ) -> AsyncGenerator[LlmResponse, None]:
        if llm_request.config.temperature is None:
            config = llm_request.config.model_copy(update={"temperature": self.temperature})
            llm_request = llm_request.model_copy(update={"config": config})
        responses: AsyncGenerator[LlmResponse, None] = super().generate_content_async(llm_request, stream)
        return responses


def build(blueprint: Blueprint) -> GatewayLlm:
    return GatewayLlm(
        model=blueprint.model,
        client=blueprint.openai_client(),
        temperature=blueprint.temperature,
        max_tokens=blueprint.max_tokens,
    )
