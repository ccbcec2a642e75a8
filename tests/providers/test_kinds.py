"""Every kind of provider is called at its own path, with its own authentication."""

import json
from datetime import UTC, datetime
from urllib.parse import parse_qs

import jwt
import pytest
import time_machine
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from tests.rig.provider import Reply
from tests.rig.replies import answering, embeddings
from tests.rig.server import InProcess
from tollhouse.providers import auth
from tollhouse.providers.endpoint import Endpoint
from tollhouse.providers.kinds import KINDS, guess_kind

KEY = "the-provider-key"
BEARER = {"authorization": f"Bearer {KEY}"}
CHAT = "/chat/completions"
VERTEX = "/projects/acme/locations/europe-west4/publishers"
IN_EUROPE = {"project": "acme", "location": "europe-west4"}

# The kind, what was typed after the host, additional_config, the model, and then the path and headers that arrive.
CALLS = [
    ("openai", "", {}, "gpt-4o", f"/v1{CHAT}", BEARER),
    ("openai", "/v1/", {"organization_id": "org-1"}, "gpt-4o", f"/v1{CHAT}", BEARER | {"openai-organization": "org-1"}),
    ("openai", f"/proxy/v1{CHAT}/", {"api": "Responses"}, "gpt-4o", "/proxy/v1/responses", BEARER),
    ("azure", "", {}, "gpt-4o", f"/openai/v1{CHAT}", {"api-key": KEY}),
    ("azure", "/openai/v1/", {"api": "responses"}, "gpt-4o", "/openai/v1/responses", {"api-key": KEY}),
    ("azure", "", {"api_version": "2024-10-21"}, "a b", f"/openai/deployments/a%20b{CHAT}?api-version=2024-10-21", {"api-key": KEY}),
    ("azure", f"/openai/deployments/prod{CHAT}?api-version=2025-01-01", {}, "gpt-4o", f"/openai/deployments/prod{CHAT}?api-version=2025-01-01", {"api-key": KEY}),
    ("anthropic", "", {}, "claude-haiku-4-5", "/v1/messages", {"x-api-key": KEY}),
    ("anthropic", "/v1/messages", {}, "claude-haiku-4-5", "/v1/messages", {"x-api-key": KEY}),
    ("google", "/v1beta/", {}, "models/gemini-3.8-flash", "/v1beta/models/gemini-3.8-flash:generateContent", {"x-goog-api-key": KEY}),
    ("google", "", {}, "../../files?x=#", "/v1beta/models/..%2F..%2Ffiles%3Fx%3D%23:generateContent", {"x-goog-api-key": KEY}),
    ("vertex", "", IN_EUROPE, "gemini-3.8-flash", f"/v1beta1{VERTEX}/google/models/gemini-3.8-flash:generateContent", BEARER),
    ("vertex", "", IN_EUROPE, "claude-haiku-4-5@20251001", f"/v1{VERTEX}/anthropic/models/claude-haiku-4-5@20251001:rawPredict", BEARER),
    ("bedrock", "", {}, "arn:aws:bedrock:us-east-1:1:x/y", "/model/arn%3Aaws%3Abedrock%3Aus-east-1%3A1%3Ax%2Fy/converse", BEARER),
    ("mistral", "", {}, "m", f"/v1{CHAT}", BEARER),
    ("xai", "/v1", {}, "m", f"/v1{CHAT}", BEARER),
    ("openrouter", "", {}, "a/b", f"/api/v1{CHAT}", BEARER),
    ("huggingface", "", {}, "a/b:together", f"/v1{CHAT}", BEARER),
    ("deepseek", "", {}, "m", CHAT, BEARER),
    ("groq", "", {}, "m", f"/openai/v1{CHAT}", BEARER),
    ("ollama", "", {}, "llama3:8b", f"/v1{CHAT}", BEARER),
    ("litellm", "", {}, "m", f"/v1{CHAT}", BEARER),
    ("bifrost", "", {}, "openai/gpt-4o", f"/v1{CHAT}", BEARER | {"x-bf-vk": KEY}),
    ("openai-compatible", "/api", {}, "m", f"/api{CHAT}", BEARER),
]  # fmt: skip
CREDENTIAL_HEADERS = {"authorization", "api-key", "x-api-key", "x-goog-api-key", "x-bf-vk", "openai-organization"}


@pytest.fixture
def org(sqlite_server, provider):
    provider.answer(answering("Hi"))
    return sqlite_server.new_org()


def credentials_in(request):
    return {name: value for name, value in request.headers.items() if name in CREDENTIAL_HEADERS}


def test_every_kind_is_in_the_table_above():
    assert {call[0] for call in CALLS} == KINDS.keys()


@pytest.mark.parametrize(("kind", "typed", "options", "model", "path", "headers"), CALLS)
def test_the_path_and_the_credential(org, provider, kind, typed, options, model, path, headers):
    org.connect("p", kind, f" {provider.url}{typed} ", f"\ufeff Bearer {KEY}\r\n", additional_config=options)
    assert org.call(f"p/{model}").json()["choices"][0]["message"]["content"] == "Hi"
    assert (provider.last.path, credentials_in(provider.last)) == (path, headers)
    assert org.call(f"p/{model}", stream=True).text.endswith("data: [DONE]\n\n")


@pytest.mark.parametrize(
    ("kind", "key", "headers"),
    [
        ("ollama", None, {}),
        ("azure", "eyJhbGciOi.eyJzdWIi.c2ln", {"authorization": "Bearer eyJhbGciOi.eyJzdWIi.c2ln"}),
        ("vertex", "AQ.express-mode", {"x-goog-api-key": "AQ.express-mode"}),
    ],
)
def test_the_shape_of_a_key_picks_its_header(org, provider, kind, key, headers):
    org.connect("p", kind, provider.url, key)
    assert org.call("p/gemini-x").status_code == 200
    assert credentials_in(provider.last) == headers


def test_an_azure_deployment_stands_in_for_the_models_name(org, provider):
    org.connect("p", "azure", provider.url, additional_config={"deployment_id": "prod"})
    provider.answer(Reply(embeddings([[0.5]])))
    org.openai().embeddings.create(model="p/text-embedding-3-small", input="x", encoding_format="float")
    assert (provider.last.path, provider.last.json["model"]) == ("/openai/v1/embeddings", "prod")


def test_dots_are_not_a_model(org, provider):
    org.connect("p", "bedrock", provider.url)
    assert (org.call("p/..").status_code, provider.received) == (404, [])


@pytest.mark.parametrize("token", [None, "session/token+=="])
@pytest.mark.parametrize("model", ["us.anthropic.claude-haiku-4-5-20251001-v1:0", "arn:aws:bedrock:eu-west-1:1:a/b c~"])
def test_the_signature_is_botocores(org, provider, model, token):
    credentials = {
        "aws_access_key_id": "AKIDEXAMPLE",
        "aws_secret_access_key": "secret/key+0",
        "aws_session_token": token,
    }
    org.connect(
        "p", "bedrock", provider.url, None, credentials=credentials, additional_config={"aws_region": "eu-west-1"}
    )
    assert org.call(f"p/{model}", messages=[{"role": "user", "content": "é語"}]).status_code == 200
    sent = provider.last
    expected = AWSRequest("POST", provider.url + sent.path, data=sent.body)
    with time_machine.travel(
        datetime.strptime(sent.headers["x-amz-date"], "%Y%m%dT%H%M%S%z").astimezone(UTC), tick=False
    ):
        SigV4Auth(Credentials(*credentials.values()), "bedrock", "eu-west-1").add_auth(expected)
    assert sent.headers["authorization"] == expected.headers["Authorization"]
    assert sent.headers.get("x-amz-security-token") == token


def test_a_service_account_is_traded_once_for_a_token(tmp_path, provider, monkeypatch):
    monkeypatch.setattr(auth, "GOOGLE_TOKEN_URL", f"{provider.url}/token")
    key = rsa.generate_private_key(65537, 2048)
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    account = {
        "type": "service_account",
        "project_id": "acme",
        "client_email": "a@acme.test",
        "private_key": pem.decode(),
    }
    refusal, token = Reply({"error": "invalid_grant"}, 400), Reply({"access_token": "ya29.token", "expires_in": 3599})
    provider.answer(refusal, token, answering())
    with InProcess(tmp_path) as server:
        org = server.new_org()
        org.connect("p", "vertex", provider.url, None, credentials={"service_account": "\ufeff" + json.dumps(account)})
        assert org.call("p/gemini-x").headers["x-tollhouse-error"] == "provider_auth"
        assert [org.call("p/gemini-x").status_code for _ in range(2)] == [200, 200]

    _, exchange, *calls = provider.received
    form = parse_qs(exchange.body.decode())
    assert form["grant_type"] == ["urn:ietf:params:oauth:grant-type:jwt-bearer"]
    claims = jwt.decode(form["assertion"][0], key.public_key(), ["RS256"], audience=f"{provider.url}/token")
    assert (claims["iss"], claims["scope"]) == ("a@acme.test", "https://www.googleapis.com/auth/cloud-platform")
    path = "/v1beta1/projects/acme/locations/global/publishers/google/models/gemini-x:generateContent"
    assert [(call.path, call.key) for call in calls] == [(path, "ya29.token")] * 2


@pytest.mark.parametrize(
    ("kind", "options", "url"),
    [
        ("bedrock", {"aws_region": "eu-west-1"}, "https://bedrock-runtime.eu-west-1.amazonaws.com"),
        ("vertex", {}, "https://aiplatform.googleapis.com"),
        ("vertex", {"location": "eu"}, "https://aiplatform.eu.rep.googleapis.com"),
        ("vertex", {"location": "us-east5"}, "https://us-east5-aiplatform.googleapis.com"),
    ],
)
def test_a_region_gives_the_vendors_own_host(kind, options, url):
    endpoint = Endpoint(KINDS[kind], options=options)
    assert (endpoint.base_url, endpoint.is_custom) == (url, False)


@pytest.mark.parametrize(
    ("kind", "url", "is_custom"),
    [
        ("openai", "https://eu.api.openai.com/v1", False),
        ("azure", "https://acme.openai.azure.com", False),
        ("openai", "http://api.openai.com/v1", True),
        ("openai", "https://api.openai.com.example.test/v1", True),
        ("bedrock", "https://bedrock-runtime.my-load-balancer.us-east-1.elb.amazonaws.com", True),
        ("bedrock", "https://bedrock-runtime.my-bucket.s3.us-east-1.amazonaws.com", True),
    ],
)
def test_only_the_vendors_own_hosts_are_not_custom(kind, url, is_custom):
    assert Endpoint(KINDS[kind], url).is_custom == is_custom


@pytest.mark.parametrize(
    ("slug", "host", "kind"),
    [
        ("main", "api.anthropic.com", "anthropic"),
        ("production-openai-api", "", "openai"),
        ("azure-openai", "", "azure"),
        ("aws-bedrock-eu", "", "bedrock"),
        ("my-openai-compatible", "llm.test", "openai-compatible"),
        ("local", "llm.test", "openai-compatible"),
    ],
)
def test_a_kind_is_told_from_the_host_or_the_slug(slug, host, kind):
    assert guess_kind(slug, host).name == kind
