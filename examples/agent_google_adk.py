"""A Google ADK agent that calls a tool, on any provider's model.

pip install 'tollhouse[google-adk]'
python examples/agent_google_adk.py MODEL [LLM_CONFIG_ID]    # with TOLLHOUSE_URL and TOLLHOUSE_API_KEY set
"""

import asyncio
import sys

from google.adk.agents import LlmAgent
from google.adk.agents.run_config import RunConfig, StreamingMode
from google.adk.runners import InMemoryRunner
from google.genai.types import Content, Part

from tollhouse import Client, LLMModelFactory


def get_weather(city: str) -> str:
    """Give the weather in a city."""
    return f"It is 4 degrees and raining in {city}."


async def ask(question: str, name: str, llm_config_id: str | None = None, *, stream: bool = False) -> str:
    with Client() as client:
        model = LLMModelFactory(client, agent_id="weather").create_model_by_id(
            client.org_id, llm_config_id, name, framework="google_adk", temperature=0.2, max_tokens=500
        )
    runner = InMemoryRunner(LlmAgent(name="weather", instruction="Be brief.", model=model, tools=[get_weather]))
    session = await runner.session_service.create_session(app_name=runner.app_name, user_id="me")
    events = runner.run_async(
        user_id="me",
        session_id=session.id,
        new_message=Content(role="user", parts=[Part(text=question)]),
        run_config=RunConfig(streaming_mode=StreamingMode.SSE if stream else StreamingMode.NONE),
    )
    said = [event.content async for event in events if event.content and bool(event.partial) == stream]
    return "".join(part.text or "" for content in said for part in content.parts)


if __name__ == "__main__":
    print(asyncio.run(ask("Do I need an umbrella in Oslo?", *sys.argv[1:])))
