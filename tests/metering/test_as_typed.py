"""Holds, prices and filters, given as people give them."""

import threading
from concurrent.futures import ThreadPoolExecutor

from tests.rig.replies import Tokens, answering
from tests.rig.waiting import eventually


def test_a_hold_is_for_the_output_limit_that_is_really_sent(org, provider):
    org.connect("gpt", "openai", provider.url)
    org.api("POST", "/budgets", {"scope": "org", "period": "total", "limit": "1"})
    provider.answer(answering())
    assert org.call("gpt-4o", max_tokens=128_000).status_code == 200
    assert provider.last.json["max_completion_tokens"] == 16_384


def test_a_call_with_no_output_limit_holds_some_of_a_keys_tokens(org, provider):
    org.connect("gpt", "openai", provider.url)
    key, release = org.api("POST", "/api-keys", {"name": "slow", "tpm": 1000})["key"], threading.Event()
    provider.answer(lambda request: release.wait(30) and answering()(request))
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(org.call, "gpt-4o", key=key)
        eventually(lambda: provider.received)
        second = org.call("gpt-4o", key=key)
        release.set()
    assert (first.result().status_code, second.status_code) == (200, 429)


def test_a_price_may_be_given_under_the_name_that_callers_use(org, provider):
    org.connect("gpt", "openai", provider.url)
    provider.answer(answering(tokens=Tokens(1, 0)))
    for name, rate in (("gpt/gpt-4o", 1000), ("OpenAI/gpt-4o", 2000)):
        org.api("POST", "/prices", {"provider": "openai", "model": name, "input_per_mtok": rate, "output_per_mtok": 0})
        assert org.call("gpt-4o").headers["x-tollhouse-cost"] == str(rate / 10**6)
    own_name = {"provider": "groq", "model": "groq/compound", "input_per_mtok": 1, "output_per_mtok": 1}
    assert org.api("POST", "/prices", own_name)["model"] == "groq/compound"


def test_an_unknown_cost_is_not_billed_as_zero(platform, tenant):
    platform.add("local", "openai-compatible", ["llama"])
    tenant.call("llama")
    statement = tenant.api("GET", "/statement")
    assert (statement["platform_cost"], statement["byok_cost"], statement["unpriced_attempts"]) == (None, "0", 1)
    assert tenant.ledger()[0]["platform_cost"] is None


def test_filters_may_be_blank_or_in_capitals_and_dates_compact(org):
    org.call("demo/echo")
    day = org.ledger()[0]["created_at"][:10].replace("-", "")
    assert org.api("GET", "/usage?from=&to=&group_by=")["group_by"] == "day"
    assert (
        len(org.api("GET", f"/usage/events?status=&is_byok=&provider=DEMO&api_key_id={org.key_id.upper()}")["items"])
        == 1
    )
    assert org.request("GET", "/usage?format=CSV").headers["content-type"].startswith("text/csv")
    assert org.api("GET", f"/audit?to={day}")["items"]
    assert org.request("GET", "/audit?to=2026").status_code == 400


def test_a_disabled_member_takes_no_seat(server):
    org, password = server.new_org("free"), "a long enough passphrase"
    emails = [f"member-{number}@{org.id}.example" for number in range(4)]
    users = [server.api("POST", "/api/admin/users", {"email": email, "password": password}) for email in emails]
    assert [org.request("POST", "/members", {"email": email}).status_code for email in emails] == [201, 201, 201, 403]
    server.api("PATCH", f"/api/admin/users/{users[0]['user_id']}", {"is_active": False})
    org.api("POST", "/members", {"email": emails[3]})
    assert server.login(f"Member <{emails[3]}>", password)
