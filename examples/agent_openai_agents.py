"""An OpenAI Agents SDK agent that calls a tool, on any provider's model.

pip install 'tollhouse[openai-agents]'
python examples/agent_openai_agents.py MODEL [LLM_CONFIG_ID]    # with TOLLHOUSE_URL and TOLLHOUSE_API_KEY set
"""

import asyncio
import sys

from agents import Agent, Runner, function_tool

from tollhouse import Client, LLMModelFactory


def get_weather(city: str) -> str:
    """Give the weather in a city."""
    return f"It is 4 degrees and raining in {city}."


async def ask(question: str, name: str, llm_config_id: str | None = None, *, stream: bool = False) -> str:
    with Client() as client:
        model = LLMModelFactory(client, agent_id="weather").create_model_by_id(
            client.org_id, llm_config_id, name, framework="openai_agents", temperature=0.2, max_tokens=500
        )
    agent = Agent(name="weather", instructions="Be brief.", model=model, tools=[function_tool(get_weather)])
    if not stream:
        return (await Runner.run(agent, question)).final_output
    events = Runner.run_streamed(agent, question).stream_events()
    raw = [event.data async for event in events if event.type == "raw_response_event"]
    return "".join(event.delta for event in raw if event.type == "response.output_text.delta")


if __name__ == "__main__":
    print(asyncio.run(ask("Do I need an umbrella in Oslo?", *sys.argv[1:])))
