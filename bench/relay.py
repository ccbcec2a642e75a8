"""The yardstick: the least that a gateway on uvicorn, aiohttp and msgspec can do.

It reads the request, sets its model and key, and passes the reply on unread.
"""

import sys

import aiohttp
import msgspec
import uvicorn


class Relay:
    def __init__(self, url):
        self._url = url
        self._session = None

    async def __call__(self, scope, receive, send):
        self._session = self._session or aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))
        pieces = [await receive()]
        while pieces[-1].get("more_body"):
            pieces.append(await receive())
        request = msgspec.json.decode(b"".join(piece["body"] for piece in pieces))
        request["model"] = "gpt-4o"
        headers = {"authorization": "Bearer provider-key", "content-type": "application/json"}
        async with self._session.post(self._url, data=msgspec.json.encode(request), headers=headers) as reply:
            start = {"type": "http.response.start", "status": reply.status}
            content_type = (b"content-type", reply.headers["content-type"].encode())
            if request.get("stream"):
                await send(start | {"headers": [content_type]})
                while data := await reply.content.readany():
                    await send({"type": "http.response.body", "body": data, "more_body": True})
                await send({"type": "http.response.body", "body": b""})
            else:
                body = await reply.read()
                await send(start | {"headers": [content_type, (b"content-length", b"%d" % len(body))]})
                await send({"type": "http.response.body", "body": body})


if __name__ == "__main__":
    port, url = sys.argv[1:]
    options = {"loop": "uvloop", "http": "httptools", "lifespan": "off", "interface": "asgi3", "proxy_headers": False}
    uvicorn.run(Relay(url), port=int(port), access_log=False, log_level="warning", server_header=False, **options)
