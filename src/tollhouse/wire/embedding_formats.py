"""How each provider spells a batch of embeddings, there and back."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

from msgspec import Raw, Struct, field
from msgspec.json import Decoder

from tollhouse.wire.jsontext import Json, present
from tollhouse.wire.openai_usage import ReportedUsage
from tollhouse.wire.usage import Count


class Batch(NamedTuple):
    model: str
    texts: list[Any]
    dimensions: int | None
    is_query: bool


class Embedded(NamedTuple):
    vectors: list[Raw]  # each a list of numbers or a base64 string, still as JSON text
    tokens: int | None = None
    model: str | None = None
    cost: Decimal | None = None


class Spelling(NamedTuple):
    verb: str | None
    write: Callable[[Batch], Json]
    read: Callable[[bytes], Embedded]


class _Indexed(Struct):
    embedding: Raw
    index: int = 0


class _OpenAI(Struct):
    data: list[_Indexed]
    model: str | None = None
    usage: ReportedUsage | None = None


class _Statistics(Struct):
    token_count: Count = None


class _Values(Struct):
    values: Raw
    statistics: _Statistics | None = None


class _GeminiUsage(Struct, rename="camel"):
    prompt_token_count: Count = None


class _Gemini(Struct, rename="camel"):
    embeddings: list[_Values] = []
    embedding: _Values | None = None
    usage_metadata: _GeminiUsage = field(default_factory=_GeminiUsage)


class _Prediction(Struct):
    embeddings: _Values


class _Vertex(Struct):
    predictions: list[_Prediction]


class _Titan(Struct, rename="camel"):
    embedding: Raw
    input_text_token_count: Count = None


class _Cohere(Struct):
    embeddings: list[Raw] | dict[str, list[Raw]]


class _Nova(Struct):
    embeddings: list[_Indexed]


_openai, _gemini, _vertex = Decoder(_OpenAI, strict=False), Decoder(_Gemini), Decoder(_Vertex, strict=False)
_titan, _cohere, _nova = Decoder(_Titan), Decoder(_Cohere), Decoder(_Nova)


def _write_openai(batch: Batch) -> Json:
    return {"model": batch.model, "input": batch.texts}


def _read_openai(body: bytes) -> Embedded:
    reply = _openai.decode(body)
    usage = reply.usage or ReportedUsage()
    vectors = [item.embedding for item in sorted(reply.data, key=lambda item: item.index)]
    return Embedded(vectors, usage.prompt_tokens or usage.total_tokens, reply.model, usage.dollars())


def _gemini_entry(text: str, batch: Batch) -> Json:
    task = "RETRIEVAL_QUERY" if batch.is_query else None
    return present(content={"parts": [{"text": text}]}, outputDimensionality=batch.dimensions, taskType=task)


def _write_gemini(batch: Batch) -> Json:
    model = f"models/{batch.model.removeprefix('models/')}"
    return {"requests": [{"model": model} | _gemini_entry(text, batch) for text in batch.texts]}


def _write_vertex_gemini(batch: Batch) -> Json:
    entry = _gemini_entry(batch.texts[0], batch)
    return present(content=entry.pop("content"), embedContentConfig=entry or None)


def _read_gemini(body: bytes) -> Embedded:
    reply = _gemini.decode(body)
    entries = [reply.embedding] if reply.embedding else reply.embeddings
    return Embedded([entry.values for entry in entries], reply.usage_metadata.prompt_token_count)


def _write_vertex(batch: Batch) -> Json:
    task = "RETRIEVAL_QUERY" if batch.is_query else None
    instances = [present(content=text, task_type=task) for text in batch.texts]
    return present(instances=instances, parameters=present(outputDimensionality=batch.dimensions) or None)


def _read_vertex(body: bytes) -> Embedded:
    entries = [prediction.embeddings for prediction in _vertex.decode(body).predictions]
    tokens = sum(entry.statistics.token_count or 0 for entry in entries if entry.statistics)
    return Embedded([entry.values for entry in entries], tokens)


def _write_titan(batch: Batch) -> Json:
    return present(inputText=batch.texts[0], dimensions=batch.dimensions)


def _read_titan(body: bytes) -> Embedded:
    reply = _titan.decode(body)
    return Embedded([reply.embedding], reply.input_text_token_count)


def _write_cohere(batch: Batch) -> Json:
    purpose = "search_query" if batch.is_query else "search_document"
    return present(texts=batch.texts, input_type=purpose, output_dimension=batch.dimensions)


def _read_cohere(body: bytes) -> Embedded:
    vectors = _cohere.decode(body).embeddings
    return Embedded(vectors if isinstance(vectors, list) else vectors.get("float", []))


def _write_nova(batch: Batch) -> Json:
    parameters = present(
        embeddingPurpose="GENERIC_RETRIEVAL" if batch.is_query else "GENERIC_INDEX",
        embeddingDimension=batch.dimensions,
        text={"truncationMode": "NONE", "value": batch.texts[0]},
    )
    return {"taskType": "SINGLE_EMBEDDING", "singleEmbeddingParams": parameters}


def _read_nova(body: bytes) -> Embedded:
    return Embedded([entry.embedding for entry in _nova.decode(body).embeddings])


SPELLINGS = {
    "openai": Spelling(None, _write_openai, _read_openai),
    "gemini": Spelling("batchEmbedContents", _write_gemini, _read_gemini),
    "vertex": Spelling("predict", _write_vertex, _read_vertex),
    "vertex_gemini": Spelling("embedContent", _write_vertex_gemini, _read_gemini),
    "titan": Spelling("invoke", _write_titan, _read_titan),
    "cohere": Spelling("invoke", _write_cohere, _read_cohere),
    "nova": Spelling("invoke", _write_nova, _read_nova),
}
ONE_AT_A_TIME = frozenset({"vertex_gemini", "titan", "nova"})
