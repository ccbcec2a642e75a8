"""Conversations, documents and results are sealed, survive a rotation, expire, and are erased."""

import asyncio
from datetime import timedelta

import pytest
from sqlalchemy import select, update

from tests.rig.replies import answering
from tests.rig.server import InProcess
from tests.runs.providers import complete, operations
from tollhouse.storage.tables import Base, now
from tollhouse.tenancy.rotation import rotate_data_key

TABLES = ["conversations", "messages", "documents", "document_parts", "runs", "run_results"]


@pytest.fixture
def server(tmp_path, database_url, provider):
    provider.answer(answering("zebra answer"))
    with InProcess(tmp_path, TOLLHOUSE_DATABASE_URL=database_url) as server:
        yield server


def say(org, message, conversation_id=None):
    body = {"message": message, "modelId": "own/gpt-4o", "conversation_id": conversation_id}
    return org.server.api("POST", "/api/chat/completion", body, headers={"x-org-id": org.id})["conversation_id"]


def furnished(server, provider):
    (org := server.new_org()).connect("own", "openai", provider.url)
    return org, say(org, "zebra question"), complete(org, operations(1, "generic"), b"zebra contract")


def rows(org, *names):
    with org.server.services.database.engine.connect() as connection:
        tables = [Base.metadata.tables[name] for name in names or TABLES]
        return [connection.execute(select(table).where(table.c.org_id == org.id)).all() for table in tables]


def counts(org):
    return [len(found) for found in rows(org)]


def test_what_is_stored_is_sealed_rotated_expired_and_erased(server, provider):
    (org, conversation_id, run), (other, *_) = furnished(server, provider), furnished(server, provider)
    services = server.services
    assert counts(org) == [1, 2, 1, 1, 1, 1]
    assert not any(word in str(rows(org, *TABLES, "audit_entries")) for word in ("zebra", "contract.txt"))

    assert rotate_data_key(services.database, services.keyring, org.id, lambda _: None).unreadable == 0
    assert org.run(run["id"])["results"][0]["raw"] == "zebra answer"
    assert org.request("GET", f"/documents/{run['document_id']}/text").text == "zebra contract"

    say(org, "abandoned")
    with services.database.bulk() as connection:
        for table in map(Base.metadata.tables.get, ("conversations", "messages", "documents", "runs")):
            times = [name for name in ("created_at", "updated_at") if name in table.c]
            connection.execute(update(table).values(dict.fromkeys(times, now() - timedelta(days=31))))
    say(org, "still in use", conversation_id)
    other.set("retention_days", 60)
    server.api("POST", "/api/admin/settings", {"key": "retention_days", "value": 30})
    asyncio.run(services.expiry.sweep())
    assert (counts(org), counts(other)) == ([1, 2, 0, 0, 0, 0], [1, 2, 1, 1, 1, 1])
    assert server.api("GET", "/api/chat/conversations", headers={"x-org-id": org.id})["items"][0]["title"] == ""

    server.api("DELETE", f"/api/admin/orgs/{other.id}")
    server.api("POST", f"/api/admin/orgs/{other.id}/erase")
    assert counts(other) == [0] * 6


def test_an_answer_that_arrives_after_an_erasure_is_not_stored(server, provider):
    def erase_and_answer(request):
        server.api("DELETE", f"/api/admin/orgs/{org.id}")
        server.api("POST", f"/api/admin/orgs/{org.id}/erase")
        return answering("Late")(request)

    (org := server.new_org()).connect("own", "openai", provider.url)
    provider.answer(erase_and_answer)
    say(org, "Hello")
    assert rows(org, "conversations", "data_keys") == [[], []]
