"""Scripted providers with a memory: a prompt cache, a file store, and a barrier."""

import json
import re
import threading

from tests.rig.provider import Reply
from tests.rig.replies import Tokens, answering

OUTPUTS = {
    "validation": {"result": True},
    "extraction": {"items": ["Acme", "Globex"]},
    "rating": {"value": 4},
    "classification": {"classification": "lease"},
    "analysis": {"conclusion": "Balanced"},
    "traffic_light": {"traffic_light": "yellow"},
    "generic": {},
}


def operations(count, *types):
    types = types or tuple(OUTPUTS)
    kinds = (types[number % len(types)] for number in range(count))
    return [{"name": f"op{n}", "type": kind, "prompt": f"Question {n} of type {kind}."} for n, kind in enumerate(kinds)]


def asked(request):
    """The number and the type of the operation."""
    number, kind = re.search(rb"Question (\d+) of type (\w+)", request.body).groups()
    return int(number), kind.decode()


def fitting(request, **options):
    kind = asked(request)[1]
    return answering(
        "Because." if kind == "generic" else json.dumps({"comment": "Because."} | OUTPUTS[kind]), **options
    )(request)


def refusal(status, message, **headers):
    return Reply({"error": {"message": message}}, status, headers)


class PromptCache:
    """Anthropic's rules, which Bedrock shares. A hit needs the same tools, output schema, system prompt and blocks up
    to the mark, and at least 1,024 tokens there. An entry can be read only once the call that wrote it has answered."""

    def __init__(self):
        self.entries, self.writes, self.reads = set(), 0, 0
        self._lock = threading.Lock()

    def __call__(self, request):
        body = request.json
        blocks = [block for message in body["messages"] for block in message["content"]]
        end = max(
            (at for at, block in enumerate(blocks, 1) if {"cache_control", "cachePoint"} & block.keys()), default=0
        )
        shared = ("model", "tools", "toolConfig", "output_config", "outputConfig", "thinking", "system")
        prefix = json.dumps([*map(body.get, shared), blocks[:end]])
        cached, rest = len(prefix) // 4, len(json.dumps(blocks[end:])) // 4
        if not end or cached < 1024:
            return fitting(request, tokens=Tokens(cached + rest))
        if prefix in self.entries:
            with self._lock:
                self.reads += 1
            return fitting(request, tokens=Tokens(rest, cache_read=cached))
        threading.Event().wait(0.2)  # reading a long prompt takes a while, in which a parallel call would miss too
        with self._lock:
            self.writes += 1
            self.entries.add(prefix)
        return fitting(request, tokens=Tokens(rest, cache_write=cached))


class FileStore:
    """Mistral's. `answer` is called for a chat request whose URL is good."""

    def __init__(self, answer=fitting):
        self.answer, self.uploads, self.deleted, self.signed, self.valid = answer, [], [], 0, set()

    def __call__(self, request):
        if request.path == "/v1/files":
            self.uploads.append(request)
            return {"id": f"file-{len(self.uploads)}"}
        if request.method == "DELETE":
            self.deleted.append(request.path.rpartition("/")[2])
            return {"deleted": True}
        if request.method == "GET":
            self.signed += 1
            self.valid.add(url := f"https://files.example/{request.path.split('/')[3]}?sig={self.signed}")
            return {"url": url}
        part = request.json["messages"][-1]["content"][0]
        url = part.get("document_url") or part["image_url"]["url"]
        return (
            self.answer(request) if url in self.valid else refusal(400, f"File could not be fetched from url '{url}'")
        )


class Barrier:
    """Answers the operations below a number, and holds the others until it is lifted."""

    def __init__(self, number):
        self.number, self.held, self._lifted = number, [], threading.Event()
        self.lift = self._lifted.set

    def __call__(self, request):
        if asked(request)[0] >= self.number and not self._lifted.is_set():
            self.held.append(request)
            while not self._lifted.is_set():
                request.wait_for_hang_up(0.02)
                if request.hung_up.is_set():
                    return None
        return fitting(request)


def begin(org, operations, content=b"A short contract.", *, token=None, **fields):
    """Gives the ids of the orchestrator and of its run."""
    name = f"review-{len(org.api('GET', '/orchestrators')['items'])}"
    orchestrator = org.orchestrator(name, **{"model": "own/gpt-4o", "operations": operations} | fields)
    return orchestrator["id"], org.start_run(
        orchestrator["id"], org.upload(content, token=token).json()["id"], token=token
    )


def complete(org, *arguments, **fields):
    return org.finished(begin(org, *arguments, **fields)[1])


def statuses(run):
    return [result["status"] for result in run["results"]]
