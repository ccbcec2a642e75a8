"""An organization with a connection of each format, all leading to one scripted provider."""

import pytest

from tests.doors import answers
from tests.doors.questions import DOORS, PATHS, question
from tests.rig.replies import CHAT, CONVERSE, FORMATS, GEMINI, MESSAGES, RESPONSES

KEY = "provider-key-that-must-not-leak"
CONNECTIONS = {  # by slug: the kind, the usual model and the extras
    CHAT: ("openai", "gpt-5.2", {"api": "chat"}),
    RESPONSES: ("openai", "gpt-5.2", {"api": "responses"}),
    MESSAGES: ("anthropic", "claude-sonnet-4-6", {}),
    GEMINI: ("google", "gemini-3.5-flash", {}),
    CONVERSE: ("bedrock", "us.anthropic.claude-sonnet-4-6", {"aws_region": "us-east-1"}),
    "either": ("openai", "gpt-6-luna", {}),
    "azure": ("azure", "gpt-4o", {}),
    "mistral": ("mistral", "mistral-small-latest", {}),
    "deepseek": ("deepseek", "deepseek-flash", {}),
    "openrouter": ("openrouter", "anthropic/claude-sonnet-4.6", {}),
    "hf": ("huggingface", "some/model", {}),
    "local": ("openai-compatible", "some-model", {}),
}

PAIRS = [(door, form) for door in DOORS for form in FORMATS]
every_door = pytest.mark.parametrize("door", DOORS)
every_pair = pytest.mark.parametrize(("door", "form"), PAIRS)
translated_pairs = pytest.mark.parametrize(("door", "form"), [(door, form) for door, form in PAIRS if door != form])
whole_and_streamed = pytest.mark.parametrize("stream", [False, True], ids=["whole", "streamed"])


def model_at(slug):
    return slug if "/" in slug else f"{slug}/{CONNECTIONS[slug][1]}"


class Gateway:
    def __init__(self, server, provider, slugs=CONNECTIONS):
        self.org, self.provider = server.new_org(), provider
        self.org.set("max_retries", 0)
        for slug in slugs:
            kind, _, extras = CONNECTIONS[slug]
            self.org.connect(slug, kind, provider.url, KEY, additional_config=extras)

    def post(self, door, slug, body, headers=None):
        """`door` may be a path, and `slug` a model's full name."""
        body = body | {"model": model_at(slug)}
        return self.org.server.request("POST", PATHS.get(door, door), body, token=self.org.key, headers=headers)

    def send(self, door, slug, body, headers=None):
        """A call that must succeed."""
        self.reply = self.post(door, slug, body, headers)
        assert self.reply.status_code == 200, self.reply.text
        return answers.read(door, self.reply.content, body.get("stream"))

    def ask(self, door, slug, *items, **options):
        return self.send(door, slug, question(door, *items, **options))

    @property
    def sent(self):
        return self.provider.last.json

    @property
    def warning(self):
        return self.reply.headers.get("x-tollhouse-warning", "")

    def row(self, reply=None):
        return self.org.row((reply or self.reply).headers["x-request-id"])
