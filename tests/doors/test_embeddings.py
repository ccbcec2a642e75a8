"""The embeddings door, to each provider's own spelling."""

import base64
import struct

import pytest

from tests.rig import replies
from tests.rig.provider import Reply

PATH = "/v1/embeddings"
MODELS = [
    "chat/text-embedding-3-small",
    "azure/text-embedding-3-small",
    "mistral/mistral-embed",
    "hf/some/model",
    "local/some-model",
    "gemini/gemini-embedding-2",
    "converse/amazon.titan-embed-text-v2:0",
    "converse/cohere.embed-english-v3",
    "converse/amazon.nova-2-multimodal-embeddings-v1:0",
]


def vector(text):
    return [float(len(text)), 0.5]


def packed(text):
    return base64.b64encode(struct.pack("<2f", *vector(text))).decode()


def embedder(request):
    """Answers each provider's request with vectors that tell which text they are of."""
    match request.json:
        case {"requests": entries}:
            vectors = [{"values": vector(entry["content"]["parts"][0]["text"])} for entry in entries]
            return {"embeddings": vectors, "usageMetadata": {"promptTokenCount": len(entries)}}
        case {"inputText": text}:
            return {"embedding": vector(text), "inputTextTokenCount": 1}
        case {"texts": texts, "input_type": "search_document"}:
            return {"embeddings": [vector(text) for text in texts]}
        case {"singleEmbeddingParams": {"text": {"value": text}}}:
            return {"embeddings": [{"embeddingType": "TEXT", "embedding": vector(text)}]}
        case {"input": texts, **rest}:
            reply = replies.embeddings(
                map(packed if rest.get("encoding_format") == "base64" else vector, texts), len(texts)
            )
            return reply | {"data": reply["data"][::-1]}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("encoding", [None, "float", "base64"])
def test_each_input_gets_its_own_vector_in_order_and_in_the_encoding_asked_for(gateway, model, encoding):
    gateway.provider.answer(embedder)
    texts = ["a", "bb", "ccc"]

    reply = gateway.post(PATH, model, {"input": texts} | ({"encoding_format": encoding} if encoding else {})).json()

    expected = map(packed if encoding == "base64" else vector, texts)
    assert [(item["index"], item["embedding"]) for item in reply["data"]] == list(enumerate(expected))
    assert reply["usage"] == {"prompt_tokens": 3, "total_tokens": 3}


def test_the_sdk_reads_what_it_asks_for_by_default(gateway):
    gateway.provider.answer(embedder)

    with gateway.org.openai() as client:
        reply = client.embeddings.create(model="gemini/gemini-embedding-2", input="four")

    assert reply.data[0].embedding == [4.0, 0.5]


def test_a_large_input_is_split_to_the_batch_limit_and_billed_as_one_call(gateway):
    gateway.provider.answer(embedder)
    texts = ["x" * length for length in range(1, 251)]

    reply = gateway.post(PATH, "gemini/gemini-embedding-2", {"input": texts})

    assert [len(request.json["requests"]) for request in gateway.provider.received] == [100, 100, 50]
    assert [(item["index"], item["embedding"]) for item in reply.json()["data"]] == list(enumerate(map(vector, texts)))
    row = gateway.row(reply)
    assert (row["input_tokens"], row["is_estimated"]) == (250, False)


@pytest.mark.parametrize(
    ("model", "field"),
    [
        *zip(MODELS[:3], ["dimensions", "dimensions", "output_dimension"], strict=True),
        (MODELS[5], "outputDimensionality"),
    ],
)
def test_dimensions_take_each_providers_name(gateway, model, field):
    gateway.provider.answer(embedder)

    gateway.post(PATH, model, {"input": "a", "dimensions": 256})

    assert f'"{field}":256'.encode() in gateway.provider.last.body


def test_token_ids_reach_openai_and_are_refused_elsewhere(gateway):
    gateway.provider.answer(embedder)

    assert len(gateway.post(PATH, MODELS[0], {"input": [1, 2, 3]}).json()["data"]) == 1
    assert "check_embedding_ctx_length" in gateway.post(PATH, MODELS[5], {"input": [[1, 2]]}).json()["error"]["message"]


@pytest.mark.parametrize(
    "body",
    [
        {},
        {"input": []},
        {"input": [None]},
        {"input": "a", "encoding_format": "int8"},
        {"input": "a", "dimensions": "9"},
    ],
)
def test_bad_input_is_refused_before_the_provider_sees_it(gateway, body):
    assert (gateway.post(PATH, MODELS[0], body).status_code, gateway.provider.received) == (400, [])


def test_a_reply_with_too_few_vectors_is_a_bad_gateway(gateway):
    gateway.provider.answer(Reply(replies.embeddings([[0.5]])))

    assert gateway.post(PATH, MODELS[0], {"input": ["a", "b"]}).status_code == 502
