"""What the provider received for one call."""

from dataclasses import dataclass
from urllib.parse import unquote


@dataclass
class Seen:
    key: str
    model: str
    body: dict
    warning: str

    @property
    def place(self):
        return self.key, self.model


def seen(org, provider, model, **fields):
    """Makes a call that must succeed, and checks that `resolve` had foretold it."""
    settings = {key: fields[key] for key in ("temperature", "top_p", "max_tokens") if key in fields}
    plan = org.api("POST", "/resolve", {"model": model} | settings)
    reply = org.call(model, **fields)
    assert reply.status_code == 200, reply.text
    request = provider.last
    in_path = unquote(request.path.rpartition("/models/")[2].partition(":")[0] if "/models/" in request.path else "")
    sent = request.json.get("model") or in_path or unquote(request.path.split("/")[2])
    assert (plan["provider"], plan["model"]) == (reply.headers["x-tollhouse-provider"], sent)
    assert plan["is_byok"] == request.key.startswith("own-")
    return Seen(request.key, sent, request.json, reply.headers.get("x-tollhouse-warning", ""))


def refused(org, provider, model, **fields):
    """Makes a call that must not reach the provider, and gives its class and message."""
    before = len(provider.received)
    reply = org.call(model, **fields)
    assert reply.status_code >= 400, reply.text
    assert len(provider.received) == before
    return reply.headers["x-tollhouse-error"], reply.json()["error"]["message"]


def own(org, provider, slug, kind, **fields):
    """A connection of the organization, whose key is `own-{slug}`."""
    return org.connect(slug, kind, provider.url, f"own-{slug}", **fields)
