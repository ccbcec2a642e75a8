"""OpenAI's embeddings door: a request split to the provider's batch limit, and the replies joined again."""

import base64
import struct
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from msgspec import Raw
from msgspec.json import Decoder

from tollhouse.wire.contract import Call, Target
from tollhouse.wire.embedding_formats import ONE_AT_A_TIME, SPELLINGS, Batch, Embedded
from tollhouse.wire.errors import invalid, nonsense, untranslatable
from tollhouse.wire.failures import in_band_error
from tollhouse.wire.jsontext import UNREADABLE, Fields, Json, encode, present
from tollhouse.wire.plain import PlainExchange
from tollhouse.wire.profile import Profile
from tollhouse.wire.screening import screened_fields
from tollhouse.wire.survey import tokens_in
from tollhouse.wire.usage import Usage

MAX_PROVIDER_REQUESTS = 2_048

_LEAST_BYTES_PER_TOKEN = 2  # of ordinary text in any language; a batch is sized by this to be safe
_MOST_REPEATED_BYTES = 4_096
_READ = frozenset({"model", "input", "encoding_format", "dimensions"})
_decode_vector = Decoder(list[float] | str).decode


class Embeddings(PlainExchange):
    def __init__(self, call: Call, target: Target) -> None:
        super().__init__(call)
        profile = target.profile
        if profile.embeddings == "none":
            raise invalid(
                f"The provider ({target.kind}) has no embeddings of this model. Name an embedding model.", "model"
            )
        self._target = target
        self._spelling = SPELLINGS[profile.embeddings]
        fields = screened_fields(call, target, self._notes)
        self._is_base64 = _wants_base64(fields)
        self._batches = list(_split(_inputs(fields, profile), profile))
        self._replies: list[Embedded] = []
        dimensions, is_query = _dimensions(fields), fields.get("input_type") in ("query", "search_query")
        shared = self._shared_fields(fields, dimensions)
        if len(self._batches) > 1 and len(encode(shared)) > _MOST_REPEATED_BYTES:
            raise invalid("The fields beside `input` are too large to send with every batch. Send fewer inputs a call.")
        batches = (Batch(target.model, texts, dimensions, is_query) for texts in self._batches)
        self.bodies = [encode(shared | self._spelling.write(batch)) for batch in batches]
        self.verb = self._spelling.verb

    def feed(self, data: bytes) -> bytes:
        try:
            reply = self._spelling.read(data)
        except UNREADABLE as error:
            raise (in_band_error(self._target.kind, data) if b'"error"' in data[:200] else nonsense(error)) from None
        wanted = len(self._batches[len(self._replies)])
        if len(reply.vectors) != wanted:
            raise nonsense(f"it has {len(reply.vectors)} embeddings for {wanted} inputs")
        self._replies.append(reply._replace(vectors=[self._converted(vector) for vector in reply.vectors]))
        self.reported_model = reply.model
        return b""

    def finish(self) -> bytes:
        if len(self._replies) < len(self._batches):
            raise nonsense("a batch has no reply")
        self.is_done = True
        vectors = (vector for reply in self._replies for vector in reply.vectors)
        data = [{"object": "embedding", "index": index, "embedding": vector} for index, vector in enumerate(vectors)]
        tokens = self.usage().input_tokens
        usage = {"prompt_tokens": tokens, "total_tokens": tokens}
        return encode(
            {"object": "list", "data": data, "model": self.reported_model or self._target.model, "usage": usage}
        )

    def usage(self) -> Usage:
        """Of the batches answered so far. With none, of the first: it is the one that the provider took."""
        replies = self._replies or [Embedded([])]
        counts = (reply.tokens or _estimate(batch) for reply, batch in zip(replies, self._batches, strict=False))
        costs = [reply.cost for reply in replies if reply.cost is not None]
        return Usage(
            sum(counts),
            reported_cost=sum(costs, Decimal()) if len(costs) == len(replies) else None,
            is_estimated=not all(reply.tokens for reply in replies),
        )

    def _shared_fields(self, fields: Fields, dimensions: int | None) -> Json:
        profile = self._target.profile
        others: Json = {name: value for name, value in fields.raw.items() if name not in _READ}
        if profile.embeddings != "openai":
            self._notes.dropped(others.keys() - {"input_type"})
            return {}
        if profile.only_fields is not None:
            self._notes.dropped(others.keys() - profile.only_fields)
            others = {name: value for name, value in others.items() if name in profile.only_fields}
        encoding = "base64" if self._is_base64 and profile.supports_base64_embeddings else None
        return others | present(encoding_format=encoding, **{profile.dimensions_field: dimensions})

    def _converted(self, vector: Raw) -> Raw:
        """A vector in the encoding that the caller asked for: floats, or base64 of little-endian float32."""
        if memoryview(vector)[0] == ord('"' if self._is_base64 else "["):
            return vector
        try:
            given = _decode_vector(vector)
            if isinstance(given, str):
                packed = base64.b64decode(given)
                return Raw(encode(struct.unpack(f"<{len(packed) // 4}f", packed)))
            return Raw(encode(struct.pack(f"<{len(given)}f", *given)))
        except (*UNREADABLE, ValueError, OverflowError, struct.error):
            raise nonsense("an embedding is neither a list of numbers nor base64") from None


def _wants_base64(fields: Fields) -> bool:
    encoding = fields.get("encoding_format")
    if encoding not in (None, "float", "base64"):
        raise invalid("`encoding_format` must be `float` or `base64`.", "encoding_format")
    return bool(encoding == "base64")


def _dimensions(fields: Fields) -> int | None:
    dimensions = fields.get("dimensions")
    if dimensions is not None and (type(dimensions) is not int or dimensions < 1):
        raise invalid("`dimensions` must be a whole number from 1 up.", "dimensions")
    return dimensions


def _inputs(fields: Fields, profile: Profile) -> list[Any]:
    given = fields.get("input")
    inputs = [given] if isinstance(given, str) or (given and type(given[0]) is int) else given
    if not inputs:
        raise invalid("`input` is empty. Give a text, or a list of texts.", "input")
    if all(isinstance(item, str) for item in inputs):
        return inputs
    if not all(isinstance(item, list | str) for item in inputs):
        raise invalid("`input` must be a text, a list of texts, or token ids.", "input")
    if profile.embeddings != "openai":
        raise untranslatable("token ids as `input`", "Send text. In LangChain, set check_embedding_ctx_length=False.")
    return inputs


def _split(inputs: list[Any], profile: Profile) -> Iterator[list[Any]]:
    most = 1 if profile.embeddings in ONE_AT_A_TIME else profile.embedding_batch
    if len(inputs) > most * MAX_PROVIDER_REQUESTS:
        raise invalid(
            f"`input` has {len(inputs):,} items; this model takes {most * MAX_PROVIDER_REQUESTS:,} a call.", "input"
        )
    batch: list[Any] = []
    tokens, most_tokens = 0, profile.embedding_batch_tokens
    for item in inputs:
        size = len(item.encode()) // _LEAST_BYTES_PER_TOKEN if isinstance(item, str) else len(item)
        if batch and (len(batch) == most or (most_tokens and tokens + size > most_tokens)):
            yield batch
            batch, tokens = [], 0
        batch.append(item)
        tokens += size
    yield batch


def _estimate(batch: list[Any]) -> int:
    return sum(tokens_in(len(item.encode())) if isinstance(item, str) else len(item) for item in batch)
