"""The provider behind every sample connection. It listens on loopback, so the demo calls nobody."""

import asyncio
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Final

from tollhouse.providers.demo import DemoReply

# Sample prices, in dollars a million tokens in and out.
MODELS: Final = {
    "gpt-6": ("openai", 2.5, 12),
    "gpt-6-luna": ("openai", 0.4, 1.6),
    "mistral-large-latest": ("mistral", 2, 6),
    "mistral-small-latest": ("mistral", 0.2, 0.6),
    "deepseek-flash": ("deepseek", 0.3, 1.2),
}
RETIRED: Final = "gpt-4-0314"

_FOR_ANY_OPERATION = {
    "comment": "A sample answer: the demo has no model that reads documents.",
    "result": True,
    "items": ["First sample item", "Second sample item"],
    "value": 4,
    "classification": "Sample",
    "conclusion": "A sample conclusion.",
    "traffic_light": "yellow",
}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self._send(200, json.dumps({"data": [{"id": name} for name in MODELS]}).encode())

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["content-length"]))
        request = json.loads(body) if self.path.endswith("/chat/completions") else {}
        if request.get("model", RETIRED) == RETIRED:
            error = {"message": f"The model `{RETIRED}` does not exist", "code": "model_not_found"}
            self._send(404, json.dumps({"error": error}).encode())
        elif not request.get("stream") and ("response_format" in request or b"JSON" in body):
            message = {"role": "assistant", "content": json.dumps(_FOR_ANY_OPERATION)}
            usage = {"prompt_tokens": len(body) // 4, "completion_tokens": 60}
            choices = [{"index": 0, "message": message, "finish_reason": "stop"}]
            self._send(200, json.dumps({"choices": choices, "usage": usage}).encode())
        else:
            reply = DemoReply(body)
            self._send(reply.status, asyncio.run(reply.read()), is_stream=bool(request.get("stream")))

    def _send(self, status: int, body: bytes, *, is_stream: bool = False) -> None:
        self.send_response(status)
        self.send_header("content-type", "text/event-stream" if is_stream else "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        """The gateway logs what matters."""


def start_provider() -> str:
    """Gives its base URL. It ends with the process."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}/v1"
