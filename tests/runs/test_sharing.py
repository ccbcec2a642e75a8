"""Memory and child processes are bounded, and no organization can take them all."""

import asyncio
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import psutil
import pytest
from starlette.requests import Request

from tests.rig.replies import answering
from tests.rig.waiting import eventually
from tests.runs.providers import Barrier, begin, complete, fitting, operations, statuses
from tests.runs.samples import word
from tollhouse.runs import form
from tollhouse.runs.allowance import Allowance


def test_room_goes_to_the_organization_that_holds_least_and_none_is_lost():
    async def scene():
        allowance, entered, tasks = Allowance(in_all=3, for_one_organization=2), [], {}

        async def hold(name, size=1, **options):
            async with allowance.holding(name[0], size, **options):
                entered.append(name)
                await asyncio.Event().wait()

        async def settled():
            for _ in range(5):
                await asyncio.sleep(0)
            return entered

        for name in ("a1", "a2", "a3", "b1", "b2", "c1"):
            tasks[name] = asyncio.create_task(hold(name))
        assert await settled() == ["a1", "a2", "b1"]
        with pytest.raises(TimeoutError):
            await hold("d1", patience=0)
        tasks["a1"].cancel()
        assert (await settled())[3:] == ["c1"]
        for task in tasks.values():
            task.cancel()
        await settled()
        tasks = [asyncio.create_task(hold("e1", 99)), asyncio.create_task(hold("f1"))]
        assert (await settled())[-2:] == ["e1", "f1"]

    asyncio.run(scene())


def test_calls_are_counted_by_the_text_they_carry_and_not_by_the_packed_file(org, provider):
    org.connect("own", "openai", provider.url, "busy-key")
    (other := org.server.new_org()).connect("own", "openai", provider.url)
    barrier = Barrier(1)
    provider.answer(lambda request: barrier(request) if request.key == "busy-key" else fitting(request))
    _, run_id = begin(org, operations(9), word(*["clause " * 100_000] * 13))  # 9 MB of text
    eventually(lambda: len(barrier.held) >= 3)
    assert complete(other, operations(2), b"clause " * 50_000)["status"] == "completed"
    assert len(barrier.held) == 3
    org.api("POST", f"/runs/{run_id}/cancel")


def test_an_upload_is_not_read_until_its_organization_has_room(org):
    head = (
        f"POST /api/orgs/{org.id}/documents HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {org.key}\r\n"
        "content-type: multipart/form-data; boundary=B\r\ncontent-length: 30000000\r\nexpect: 100-continue\r\n\r\n"
    )
    with ExitStack() as stack:

        def announce():
            client = stack.enter_context(socket.create_connection(("127.0.0.1", org.server.port), 30))
            client.sendall(head.encode())
            return client

        first, second = announce(), announce()
        assert all(b"100 Continue" in client.recv(100) for client in (first, second))
        third = announce()
        assert org.server.new_org().upload(b"Text").status_code == 201
        third.settimeout(0)
        with pytest.raises(BlockingIOError):
            third.recv(100)
        first.close()
        third.settimeout(30)
        assert b"100 Continue" in third.recv(100)


def test_ten_small_uploads_at_once_all_succeed(org):
    with ThreadPoolExecutor(10) as pool:
        assert [reply.status_code for reply in pool.map(org.upload, [b"Text"] * 10)] == [201] * 10


@pytest.mark.parametrize("deadline", ["_SILENCE_SECONDS", "_ARRIVAL_SECONDS"])
def test_an_upload_that_stalls_is_given_up(monkeypatch, deadline):
    monkeypatch.setattr(form, deadline, 0.01)
    scope = {"type": "http", "headers": [(b"content-type", b"multipart/form-data; boundary=B")]}
    with pytest.raises(form.TooSlowError):
        asyncio.run(asyncio.wait_for(form.read_form(Request(scope, asyncio.Event().wait)), 10))


def test_cancelling_during_a_check_ends_its_child_and_keeps_the_paid_answer(org, provider):
    def checkers():
        with suppress(psutil.Error):
            return [child for child in psutil.Process(org.server.process.pid).children() if "-P" in child.cmdline()]

    org.connect("own", "openai", provider.url)
    provider.answer(answering('{"a": 1}'))
    doubling = {f"d{n}": {"allOf": [{"$ref": f"#/$defs/d{n + 1}"}] * 2} for n in range(40)} | {"d40": {}}
    _, run_id = begin(org, [{"name": "slow", "prompt": "?", "schema": {"$defs": doubling, "$ref": "#/$defs/d0"}}])
    [child] = eventually(checkers)
    org.api("POST", f"/runs/{run_id}/cancel")
    eventually(lambda: not child.is_running(), seconds=20)
    [result] = eventually(lambda: statuses(run := org.run(run_id)) == ["failed"] and run["results"])
    assert (result["raw"], "interrupted" in result["error"]) == ('{"a": 1}', True)
