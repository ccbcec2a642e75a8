"""What the tests that go through the front door share."""

import asyncio
import base64
import os
import threading
from contextlib import contextmanager
from decimal import Decimal

import aiohttp

from tests.rig.org import HELLO
from tests.rig.replies import Tokens, answering
from tests.rig.server import Tollhouse
from tests.rig.waiting import eventually
from tests.tenancy.people import unique

DIME = answering("Hi", tokens=Tokens(10, 100))  # what it costs on `own/m`, and the most that `call` can


@contextmanager
def nodes_sharing(folder, database_url, redis_url, prefix="tollhouse"):
    shared = {
        "TOLLHOUSE_DATABASE_URL": database_url,
        "TOLLHOUSE_REDIS_URL": redis_url,
        "TOLLHOUSE_REDIS_PREFIX": prefix,
        "TOLLHOUSE_MASTER_KEY": base64.b64encode(os.urandom(32)).decode(),
    }
    with Tollhouse(folder / "one", **shared) as one, Tollhouse(folder / "two", **shared) as two:
        yield [one, two]
    assert "Traceback" not in one.log + two.log


def new_tier(server, **limits):
    name = unique("tier")
    server.api("PUT", f"/api/admin/tiers/{name}", limits)
    return name


def price_of(model, per_input=0, per_output=1000, provider="openai-compatible", **rates):
    return {"provider": provider, "model": model, "input_per_mtok": per_input, "output_per_mtok": per_output} | rates


def priced_org(server, provider, timezone="UTC", **limits):
    """An organization that never retries, whose model `own/m` costs a tenth of a cent an output token."""
    provider.answer(DIME)
    org = server.new_org(new_tier(server, **limits) if limits else "unlimited", timezone=timezone)
    org.connect("own", "openai-compatible", provider.url)
    org.set("max_retries", 0)
    org.api("POST", "/prices", price_of("m"))
    return org


def platform_model(server, provider, **fields):
    """A model on a platform key, at the price of `own/m`."""
    name = unique("shared")
    body = {"name": name, "slug": name, "type": "custom", "baseUrl": provider.url, "apiKey": "platform-key-0123456789"}
    server.api("POST", "/providers", body | {"models": [name]} | fields)
    server.api("POST", "/api/admin/prices", price_of(name))
    return f"{name}/{name}"


def new_key(org, **limits):
    return org.api("POST", "/api-keys", {"name": unique("key")} | limits)


def new_budget(org, limit, period="month", scope="org", scope_id=None):
    return org.api("POST", "/budgets", {"scope": scope, "scope_id": scope_id, "period": period, "limit": limit})["id"]


def spent_and_held(org, budget_id):
    budget = org.api("GET", f"/budgets/{budget_id}")
    return budget["spent"], budget["held"]


def call(org, model="own/m", max_tokens=100, **options):
    return org.call(model, **options, **{"max_tokens": max_tokens} if max_tokens else {})


def outcome(reply):
    return reply.status_code, reply.headers.get("x-tollhouse-error")


def total_cost(rows):
    return sum(Decimal(row["cost"]) for row in rows)


def all_at_once(nodes, count, path, token, body_of):
    """Spreads POSTs over the nodes, and gives each one's status and body."""

    async def post(session, number):
        url = nodes[number % len(nodes)].url + path
        async with session.post(url, json=body_of(number), headers={"authorization": f"Bearer {token}"}) as reply:
            return reply.status, await reply.json()

    async def run():
        async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
            return await asyncio.gather(*(post(session, number) for number in range(count)))

    return asyncio.run(run())


def burst(nodes, org, count, model="own/m", key=None, max_tokens=100):
    body = {"model": model, "messages": HELLO, "max_tokens": max_tokens}
    return [status for status, _ in all_at_once(nodes, count, "/v1/chat/completions", key or org.key, lambda _: body)]


@contextmanager
def held_open(provider, make_call, then=DIME):
    """One call waits at the provider until the block ends. Gives a list, which then has its reply."""
    release, replies, before = threading.Event(), [], len(provider.received)
    provider.answer(lambda request: release.wait(60) and then(request), DIME)
    thread = threading.Thread(target=lambda: replies.append(make_call()))
    thread.start()
    try:
        eventually(lambda: len(provider.received) > before)
        yield replies
    finally:
        release.set()
        thread.join()
