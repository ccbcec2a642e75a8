"""A LangGraph agent that calls a tool, on any provider's model.

pip install 'tollhouse[langgraph]'
python examples/agent_langgraph.py MODEL [LLM_CONFIG_ID]    # with TOLLHOUSE_URL and TOLLHOUSE_API_KEY set
"""

import asyncio
import sys

from langchain_core.messages import AIMessageChunk
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode, tools_condition

from tollhouse import Client, LLMModelFactory


def get_weather(city: str) -> str:
    """Give the weather in a city."""
    return f"It is 4 degrees and raining in {city}."


async def ask(question: str, name: str, llm_config_id: str | None = None, *, stream: bool = False) -> str:
    with Client() as client:
        model = LLMModelFactory(client, agent_id="weather").create_model_by_id(
            client.org_id, llm_config_id, name, framework="langgraph", temperature=0.2, max_tokens=500
        )

    async def think(state: MessagesState) -> dict:
        return {"messages": [await model.bind_tools([get_weather]).ainvoke(state["messages"])]}

    graph = StateGraph(MessagesState).add_node(think).add_node("tools", ToolNode([get_weather]))
    agent = (
        graph.add_edge(START, "think")
        .add_conditional_edges("think", tools_condition)
        .add_edge("tools", "think")
        .compile()
    )
    start = {"messages": [("user", question)]}
    if not stream:
        return (await agent.ainvoke(start))["messages"][-1].text
    pieces = agent.astream(start, stream_mode="messages")
    return "".join([piece.text async for piece, _ in pieces if isinstance(piece, AIMessageChunk)])


if __name__ == "__main__":
    print(asyncio.run(ask("Do I need an umbrella in Oslo?", *sys.argv[1:])))
