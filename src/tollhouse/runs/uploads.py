"""A run's copies of its document at providers. Their ids are stored, so whoever takes the run over can delete them."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from tollhouse.providers.client import ProviderClient
from tollhouse.providers.files import URL_HOURS, ProviderFiles
from tollhouse.routing.frozen import find_connection
from tollhouse.routing.snapshot import Connection, Snapshot
from tollhouse.runs.parsing.contract import DOCX
from tollhouse.runs.queue import Lease, Queue
from tollhouse.wire.errors import GatewayError

logger = logging.getLogger(__name__)

_URL_SECONDS = URL_HOURS * 3600 * 0.75  # a call that starts with it has time to finish
_EXTENSIONS = {DOCX: "docx", "text/plain": "txt"}


class Uploads:
    def __init__(self, client: ProviderClient, queue: Queue, lease: Lease, file_ids: dict[str, str]) -> None:
        self._client = client
        self._queue = queue
        self._lease = lease
        self._file_ids = dict(file_ids)
        self._urls: dict[str, tuple[str, float]] = {}  # by connection, each with when it was signed
        self._lock = asyncio.Lock()

    async def url(
        self, connection: Connection, media_type: str, content: Callable[[], Awaitable[bytes]], expired: str | None
    ) -> str:
        """An upload that has begun is seen through, even if the run is cancelled: only its id can delete it."""
        signing = asyncio.create_task(self._url(connection, media_type, content, expired))
        signing.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(signing)

    async def delete_all(self, snapshot: Snapshot) -> dict[str, str]:
        """Gives those that are still there."""
        async with self._lock:
            for connection_id, file_id in list(self._file_ids.items()):
                facts = {"run_id": self._lease.run_id, "connection_id": connection_id, "file_id": file_id}
                if (connection := find_connection(snapshot, connection_id)) is None:
                    logger.warning("An upload stays at its provider, because the connection is gone", extra=facts)
                else:
                    try:
                        await ProviderFiles(self._client, connection.endpoint).delete(file_id)
                    except GatewayError as error:
                        logger.warning("An upload could not be deleted", extra=facts | {"error": error.kind})
                        continue
                del self._file_ids[connection_id]
            return dict(self._file_ids)

    async def _url(
        self, connection: Connection, media_type: str, content: Callable[[], Awaitable[bytes]], expired: str | None
    ) -> str:
        files = ProviderFiles(self._client, connection.endpoint)
        async with self._lock:
            if connection.id not in self._file_ids:
                name = f"document.{_EXTENSIONS.get(media_type, media_type.partition('/')[2])}"
                self._file_ids[connection.id] = await files.upload(name, media_type, await content())
                await self._queue.change(self._lease, uploads=dict(self._file_ids))
            url, signed_at = self._urls.get(connection.id, ("", 0))
            if not url or url == expired or time.time() - signed_at > _URL_SECONDS:
                url = await files.signed_url(self._file_ids[connection.id])
                self._urls[connection.id] = url, time.time()
            return url
