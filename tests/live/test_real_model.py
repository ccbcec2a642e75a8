"""A real model, SmolLM2 on llama.cpp's server, answers through the gateway. Run it with `make test-live`."""

import subprocess
from contextlib import suppress
from pathlib import Path

import httpx2
import openai
import pytest

from tests.rig.waiting import eventually, free_port

pytestmark = pytest.mark.live

ENVIRONMENT = Path(__file__).parents[2] / ".venv-live"
QUESTION = {"messages": [{"role": "user", "content": "What is the capital of France?"}], "max_tokens": 24}
MODEL = "local/smollm2"


@pytest.fixture(scope="module")
def model_url():
    port = free_port()
    url = f"http://127.0.0.1:{port}/v1"
    options = ["--model", next(ENVIRONMENT.rglob("SmolLM2*.gguf")), "--host", "127.0.0.1", "--port", str(port)]
    command = [ENVIRONMENT / "bin/python", "-m", "llama_cpp.server", *options, "--verbose", "false", "--n_threads", "1"]

    def is_up():
        with suppress(httpx2.TransportError):
            return httpx2.get(f"{url}/models", trust_env=False).is_success

    with subprocess.Popen(command) as process:
        try:
            eventually(is_up, seconds=120)
            yield url
        finally:
            process.terminate()


@pytest.fixture
def org(sqlite_server, model_url):
    org = sqlite_server.new_org()
    org.connect("local", "openai-compatible", model_url, None)
    org.set("temperature", 0)
    return org


@pytest.fixture(scope="module")
def direct(model_url):
    """The same question, asked without the gateway."""
    return openai.OpenAI(base_url=model_url, api_key="none").chat.completions.create(
        model="x", temperature=0, **QUESTION
    )


def test_whole(org, direct):
    answer = org.openai().chat.completions.create(model=MODEL, **QUESTION)
    assert len(answer.choices[0].message.content.split()) > 3
    assert (answer.choices, answer.usage) == (direct.choices, direct.usage)
    [row] = org.ledger()
    assert (row["input_tokens"], row["output_tokens"]) == (direct.usage.prompt_tokens, direct.usage.completion_tokens)
    assert (row["is_estimated"], row["cost"]) == (False, None)


def test_streamed(org, direct):
    chunks = list(
        org.openai().chat.completions.create(
            model=MODEL, stream=True, stream_options={"include_usage": True}, **QUESTION
        )
    )
    text = "".join(choice.delta.content or "" for chunk in chunks for choice in chunk.choices)
    assert text == direct.choices[0].message.content
    [row] = org.ledger()
    # This server reports no usage in a stream, even when asked, so the row is an estimate and says so.
    assert (row["status"], row["is_estimated"]) == ("success", True)
    assert 1 / 3 < row["input_tokens"] / direct.usage.prompt_tokens < 3
    assert 1 / 2 < row["output_tokens"] / direct.usage.completion_tokens < 2


def test_through_the_other_doors(org, direct):
    with org.anthropic().messages.stream(model=MODEL, **QUESTION) as stream:
        assert stream.get_final_text() == direct.choices[0].message.content
    response = org.openai().responses.create(model=MODEL, input=QUESTION["messages"], max_output_tokens=24)
    assert (response.output_text, response.usage.total_tokens) == (
        direct.choices[0].message.content,
        direct.usage.total_tokens,
    )
