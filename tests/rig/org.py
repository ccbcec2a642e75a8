"""One organization on a running server, as its admin and its application see it."""

import json
import socket
from dataclasses import dataclass

from tests.rig.waiting import eventually

HELLO = [{"role": "user", "content": "Hello"}]


@dataclass
class Org:
    server: object
    id: str
    key: str
    key_id: str

    def request(self, method, path, body=None, **options):
        return self.server.request(method, f"/api/orgs/{self.id}{path}", body, **options)

    def api(self, method, path, body=None, **options):
        return self.server.api(method, f"/api/orgs/{self.id}{path}", body, **options)

    def set(self, key, value, **fields):
        return self.api("POST", "/settings", {"key": key, "value": value} | fields)

    def connect(self, slug, provider, base_url, api_key="provider-key-0123456789", **fields):
        body = {"name": slug, "slug": slug, "provider": provider, "base_url": base_url, "api_key": api_key}
        return self.api("POST", "/llm-configs", body | fields)

    def model(self, name, *targets, **fields):
        return self.api("POST", "/models", {"name": name, "targets": targets} | fields)

    def orchestrator(self, name, **fields):
        return self.api("POST", "/orchestrators", {"name": name} | fields)

    def call(self, model, *, path="/v1/chat/completions", key=None, headers=None, **fields):
        """A model call as plain HTTP, for tests that read the status and headers."""
        body = {"model": model, "messages": HELLO} | fields
        return self.server.request("POST", path, body, token=key or self.key, headers=headers)

    def upload(self, content, name="contract.txt", media_type="application/octet-stream", *, token=None, **fields):
        headers = {"authorization": f"Bearer {token or self.key}"}
        files = {"file": (name, content, media_type)}
        return self.server.http.post(f"/api/orgs/{self.id}/documents", files=files, data=fields, headers=headers)

    def start_run(self, orchestrator_id, document_id, *, token=None):
        body = {"document_id": document_id}
        return self.api("POST", f"/orchestrators/{orchestrator_id}/runs", body, token=token or self.key)["id"]

    def run(self, run_id):
        return self.api("GET", f"/runs/{run_id}")

    def finished(self, run_id):
        return eventually(lambda: (run := self.run(run_id))["finished_at"] and run, seconds=90)

    def call_unread(self, model, **fields):
        """Sends a call and gives its socket, for a caller who is slow to read or who hangs up."""
        body = json.dumps({"model": model, "messages": HELLO} | fields)
        head = f"POST /v1/chat/completions HTTP/1.1\r\nhost: x\r\nx-api-key: {self.key}\r\ncontent-length: {len(body)}"
        client = socket.create_connection(("127.0.0.1", self.server.port))
        client.sendall(f"{head}\r\n\r\n{body}".encode())
        return client

    def openai(self, **options):
        import openai

        return openai.OpenAI(**{"base_url": f"{self.server.url}/v1", "api_key": self.key, "max_retries": 0} | options)

    def anthropic(self, **options):
        import anthropic

        return anthropic.Anthropic(**{"base_url": self.server.url, "api_key": self.key, "max_retries": 0} | options)

    def ledger(self, at_least=1):
        """The ledger's rows, newest first, once it has that many."""
        eventually(lambda: len(self._rows()) >= at_least)
        return self._rows()

    def row(self, request_id):
        [row] = eventually(lambda: [row for row in self._rows() if row["request_id"] == request_id])
        return row

    def _rows(self):
        page = self.api("GET", "/usage/events?limit=500")
        rows = page["items"]
        while page["next_cursor"]:
            page = self.api("GET", f"/usage/events?limit=500&cursor={page['next_cursor']}")
            rows += page["items"]
        return rows
