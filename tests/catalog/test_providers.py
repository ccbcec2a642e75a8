"""The platform's providers."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.rig.provider import Reply
from tests.rig.waiting import eventually, free_port


@pytest.fixture
def engineer(platform):
    email, password = f"engineer-{free_port()}-{id(platform)}@example.com", "a long enough passphrase"
    platform.server.api("POST", "/api/admin/users", {"email": email, "password": password, "roles": ["engineer"]})
    return platform.server.login(email, password)


def all_providers(platform):
    return platform.server.api("GET", "/providers/admin")["providers"]


def test_everyone_sees_the_enabled_ones_and_no_more_than_their_names(platform, tenant):
    shown = platform.add("main", "openai", ["a", "b"], name="Main", isDefault=True)
    platform.add("off", "openai", ["c"], isEnabled=False)
    assert platform.server.api("GET", "/providers", token=tenant.key) == {
        "providers": [
            {
                "id": shown["id"],
                "name": "Main",
                "slug": "main",
                "models": ["a", "b"],
                "isDefault": True,
                "isEnabled": True,
            }
        ]
    }
    common = {"provider": "Main", "providerSlug": "main", "providerId": shown["id"]}
    assert platform.server.api("GET", "/providers/models", token=tenant.key)["models"] == [
        {"id": "main/a", "model": "a", "isDefault": True, **common},
        {"id": "main/b", "model": "b", "isDefault": False, **common},
    ]
    assert platform.server.request("GET", "/providers/admin", token=tenant.key).status_code == 403


def test_keys_are_masked_and_a_form_that_sends_the_mask_back_keeps_the_key(platform, tenant, provider):
    keys = {
        "sk-abc12345" + "0" * 30 + "xyz9": "sk-abc12345...xyz9",
        "0123456789abcdefghij": "0123...ghij",
        "short": "...",
    }
    for number, key in enumerate(keys):
        platform.add(f"p{number}", "openai", ["m"], key=key)
    assert [found["apiKey"] for found in all_providers(platform)] == list(keys.values())
    first = all_providers(platform)[0]
    for kept in ("", first["apiKey"]):
        platform.server.api("PATCH", f"/providers/{first['id']}", {"apiKey": kept, "name": "Renamed"})
        assert (tenant.call("p0/m").status_code, provider.last.key) == (200, next(iter(keys)))


def test_fields_are_checked_and_named_in_camel_case(platform):
    platform.add("taken", "openai", ["m"])
    good = {
        "name": "x",
        "slug": "x",
        "type": "custom",
        "baseUrl": platform.provider_url,
        "apiKey": "k",
        "models": ["m"],
    }
    for wrong, status in (
        ({"slug": "taken"}, 409),
        ({"slug": "a_b"}, 400),
        ({"models": []}, 400),
        ({"baseUrl": "x"}, 400),
    ):
        reply = platform.server.request("POST", "/providers", good | wrong)
        assert (reply.status_code, reply.json()["error"]["field"]) == (status, *wrong)
    made = platform.server.api("POST", "/providers", good)
    assert (made["provider"], made["environment"]) == ("openai-compatible", "production")
    platform.server.api("POST", f"/providers/{made['id']}/delete")
    assert [found["slug"] for found in all_providers(platform)] == ["taken"]


def test_at_most_one_is_the_default_under_concurrent_writes(platform):
    with ThreadPoolExecutor(12) as pool:
        made = list(pool.map(lambda n: platform.add(f"p{n}", "openai", ["m"], isDefault=True), range(12)))
        list(pool.map(lambda p: platform.server.api("PATCH", f"/providers/{p['id']}", {"isDefault": True}), made))
    assert sum(found["isDefault"] for found in all_providers(platform)) == 1


def test_the_ping_is_always_a_200(platform, provider, engineer):
    def ping(provider_id, **body):
        return platform.server.api("POST", f"/providers/{provider_id}/test", {"model": "m"} | body, token=engineer)

    saved = platform.add("main", "openai", ["m"])["id"]
    for result in (ping(saved), ping(saved, stream=True), ping("draft", baseUrl=provider.url, apiKey="draft-key")):
        assert result | {"latencyMs": 0} == {"ok": True, "latencyMs": 0, "status": 200, "sample": "Hi"}
    assert [request.key for request in provider.received] == ["platform-main", "platform-main", "draft-key"]

    provider.answer(Reply({"error": {"message": "No such model.", "code": "model_not_found"}}, 404))
    assert ping(saved) | {"latencyMs": 0} == {"ok": False, "latencyMs": 0, "status": 404, "error": "No such model."}
    silent = ping(saved, baseUrl=f"http://127.0.0.1:{free_port()}", apiKey="other")
    assert (silent["ok"], silent["status"]) == (False, 0)

    elsewhere = platform.server.request(
        "POST", f"/providers/{saved}/test", {"baseUrl": "http://127.0.0.1:1"}, token=engineer
    )
    assert (elsewhere.status_code, elsewhere.json()["error"]["field"]) == (400, "apiKey")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_key_can_live_in_a_file(platform, tenant, provider, tmp_path, encoding):
    file = tmp_path / "key"
    file.write_text("from-the-file\r\n", encoding=encoding)
    assert platform.add("main", "openai", ["m"], key=f"file:{file}")["apiKey"] == f"file:{file}"
    assert (tenant.call("main/m").status_code, provider.last.key) == (200, "from-the-file")


@pytest.mark.parametrize("platform_server", ["sqlite"], indirect=True)
def test_a_rotated_file_is_read_again_and_a_lost_one_is_not_named_to_tenants(platform, tenant, provider, tmp_path):
    file = tmp_path / "key"
    file.write_text("first")
    platform.add("main", "openai", ["m"], key=f"file:{file}")
    tenant.call("main/m")
    file.write_text("second")
    eventually(lambda: tenant.call("main/m").is_success and provider.last.key == "second")
    file.unlink()
    [reply] = eventually(lambda: [reply for reply in [tenant.call("main/m")] if not reply.is_success])
    assert (reply.headers["x-tollhouse-error"], str(tmp_path) in reply.text) == ("provider_auth", False)


def test_only_a_sys_admin_may_refer_to_a_variable_or_a_file(platform, tenant, provider, engineer):
    reference = "env:TOLLHOUSE_LOG_LEVEL"
    saved = platform.add("main", "openai", ["m"], key=reference)["id"]
    assert (tenant.call("main/m").status_code, provider.last.key) == (200, "debug")
    body = {"baseUrl": provider.url, "apiKey": f" {reference}"}
    for method, path, more in (
        ("POST", "/providers", {"name": "mine", "models": ["m"]}),
        ("PATCH", f"/providers/{saved}", {}),
        ("POST", "/providers/draft/test", {"model": "m"}),
    ):
        assert platform.server.request(method, path, body | more, token=engineer).status_code == 403
    missing = platform.server.request("PATCH", f"/providers/{saved}", {"apiKey": "env:NOT_SET"})
    assert (missing.status_code, "env:NOT_SET is empty or not set" in missing.text) == (400, True)
