"""A LangChain chat model."""

import httpx2
from langchain_openai import ChatOpenAI

from tollhouse.sdk.factory import Blueprint


def build(blueprint: Blueprint) -> ChatOpenAI:
    return ChatOpenAI(
        model=blueprint.model,
        base_url=f"{blueprint.gateway.url}/v1",
        api_key=blueprint.gateway.api_key,
        temperature=blueprint.temperature,
        max_tokens=blueprint.max_tokens,
        timeout=blueprint.gateway.timeout,
        stream_usage=True,
        use_responses_api=False,  # it would choose by the model's name, which is the gateway's business
        openai_proxy=None,
        http_client=httpx2.Client(**blueprint.http_options()),
        http_async_client=httpx2.AsyncClient(**blueprint.http_options()),
    )
