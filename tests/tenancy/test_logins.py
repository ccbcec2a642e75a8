"""Logging in and out, slowed guessing, and what hashing may cost."""

import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import jwt
import pytest
import time_machine

from tests.rig.waiting import eventually
from tests.tenancy.people import PASSWORD, new_email, new_member, new_user, refusal, try_login
from tollhouse.tenancy import passwords


def later(**span):
    return time_machine.travel(datetime.now(UTC) + timedelta(**span))


def test_a_login_is_a_jwt_and_the_address_may_be_typed_any_way(server):
    user = new_user(server)
    login = try_login(server, f" {user.email.upper()}\n", PASSWORD)
    assert login.headers["cache-control"] == "no-store"
    token = login.json()["access_token"]
    assert jwt.decode(token, options={"verify_signature": False}).keys() >= {"jti", "sub", "exp"}
    assert server.api("GET", "/api/me", token=token)["user_id"] == user.id


def test_a_password_with_accents_works_from_any_keyboard(server):
    email = new_email()
    server.api("POST", "/api/admin/users", {"email": email, "password": "caf\u00e9 cr\u00e8me 🙂"})
    assert try_login(server, email, "cafe\u0301 cre\u0300me 🙂").status_code == 200


def test_a_wrong_password_and_an_unknown_address_get_the_same_answer(server):
    known, unknown = (try_login(server, email, "wrong") for email in (new_user(server).email, new_email()))
    assert (known.status_code, known.json()) == (401, unknown.json())


def test_a_token_that_was_changed_or_is_unsigned_is_refused(server):
    claims = jwt.decode(server.admin, options={"verify_signature": False})
    for token in (jwt.encode(claims, None, "none"), jwt.encode(claims, "k" * 32), server.admin[:-6], "th_", "x" * 5000):
        reply = server.request("GET", "/api/me", token=token)
        assert (reply.status_code, reply.headers["www-authenticate"]) == (401, "Bearer")


def test_logging_out_ends_that_login_alone(server):
    user = new_user(server)
    other = server.login(user.email, PASSWORD)
    user.api("GET", "/api/me")
    user.api("POST", "/api/auth/logout")
    assert user.request("GET", "/api/me").status_code == 401
    server.api("GET", "/api/me", token=other)


def test_a_login_expires_though_it_is_cached(server):
    user = new_user(server)
    with later(hours=23):
        user.api("GET", "/api/me")
    with later(hours=25):
        assert "expired" in user.request("GET", "/api/me").json()["error"]["message"]


def test_a_new_password_needs_the_old_one_and_ends_the_other_logins(server):
    user = new_user(server)
    other = server.login(user.email, PASSWORD)
    server.api("GET", "/api/me", token=other)
    change = {"password": "another passphrase"}
    assert refusal(user.request("PATCH", "/api/me", change)) == (400, "current_password")
    assert refusal(user.request("PATCH", "/api/me", change | {"current_password": "no"})) == (403, "current_password")
    assert user.api("PATCH", "/api/me", change | {"current_password": PASSWORD, "name": "Zoë"})["name"] == "Zoë"
    assert server.request("GET", "/api/me", token=other).status_code == 401
    user.api("GET", "/api/me")
    assert try_login(server, user.email, PASSWORD).status_code == 401
    server.login(user.email, change["password"])


def test_disabling_a_user_stops_their_logins_for_good_and_their_keys_meanwhile(server, org):
    user = new_member(org)
    key = user.new_key("org:read")

    def statuses():
        return [org.request("GET", "", token=token).status_code for token in (user.token, key)]

    assert statuses() == [200, 200]
    server.api("PATCH", f"/api/admin/users/{user.id}", {"is_active": False})
    assert statuses() == [401, 401]
    assert try_login(server, user.email, PASSWORD).status_code == 401
    assert org.api("GET", "/users")["items"] == []
    server.api("PATCH", f"/api/admin/users/{user.id}", {"is_active": True})
    assert statuses() == [401, 200]


def test_a_reset_password_ends_logins_and_revokes_the_users_keys(server):
    user = new_user(server)
    key = user.new_key("org:read")
    server.api("PATCH", f"/api/admin/users/{user.id}", {"password": "set by an admin"})
    assert [server.request("GET", "/api/me", token=token).status_code for token in (user.token, key)] == [401, 401]
    server.login(user.email, "set by an admin")


@pytest.mark.parametrize("has_account", [True, False])
def test_guesses_wait_longer_and_longer(server, has_account):
    email = new_user(server).email if has_account else new_email()
    with time_machine.travel(datetime.now(UTC), tick=False) as clock:
        assert [try_login(server, email, "guess", "192.0.2.1").status_code for _ in range(5)] == [401] * 5
        for wait in (2, 4, 8):
            slowed = try_login(server, email, PASSWORD, "192.0.2.1")
            assert (slowed.status_code, slowed.headers["retry-after"]) == (429, str(wait))
            clock.shift(wait)
            assert try_login(server, email, "guess", "192.0.2.1").status_code == 401
        clock.shift(16)
        assert try_login(server, email, PASSWORD, "192.0.2.1").status_code == (200 if has_account else 401)


def test_guesses_sent_at_once_or_from_one_ipv6_network_are_counted_together(server):
    email = new_email()
    with time_machine.travel(datetime.now(UTC), tick=False), ThreadPoolExecutor(30) as pool:
        statuses = list(pool.map(lambda n: try_login(server, email, "x", f"2001:db8::{n}").status_code, range(30)))
    assert 5 <= statuses.count(401) <= 8  # at most one more for each further hashing thread
    assert statuses.count(429) == 30 - statuses.count(401)


def test_guesses_from_many_addresses_are_slowed_without_locking_the_owner_out(server):
    user = new_user(server)
    with time_machine.travel(datetime.now(UTC), tick=False):
        statuses = [try_login(server, user.email, "guess", f"198.51.100.{n}").status_code for n in range(21)]
        assert statuses == [401] * 20 + [429]
        assert try_login(server, user.email, PASSWORD).status_code == 200


def test_one_address_that_tries_many_accounts_is_slowed(server, monkeypatch):
    monkeypatch.setattr("tollhouse.tenancy.guessing._FREE_FOR_ADDRESS", 3)
    with time_machine.travel(datetime.now(UTC), tick=False):
        statuses = [try_login(server, new_email(), "guess", "192.0.2.2").status_code for _ in range(4)]
        assert statuses == [401, 401, 401, 429]
        assert try_login(server, new_email(), "guess", "192.0.2.3").status_code == 401


def test_a_reset_lets_a_slowed_user_in_at_once(server):
    user = new_user(server)
    with time_machine.travel(datetime.now(UTC), tick=False):
        assert [try_login(server, user.email, "forgotten").status_code for _ in range(6)][-1] == 429
        server.api("PATCH", f"/api/admin/users/{user.id}", {"password": "set by an admin"})
        server.login(user.email, "set by an admin")


def test_a_stolen_token_cannot_guess_the_password_at_full_speed(server):
    user, body = new_user(server), {"password": "the thief's own", "current_password": "guess"}
    with time_machine.travel(datetime.now(UTC), tick=False):
        assert [user.request("PATCH", "/api/me", body).status_code for _ in range(6)] == [403] * 5 + [429]


def test_logins_queue_apart_from_everything_else_and_no_address_fills_the_queue(server, org, monkeypatch):
    """With every hash stuck, a model call is served, and one address's logins past its share are refused."""
    user, release, hashing = new_user(server), threading.Event(), []

    class Stuck:
        def verify(self, *_):
            hashing.append(threading.current_thread())
            return not release.wait(60)

    monkeypatch.setattr(passwords, "_hasher", Stuck())
    with ThreadPoolExecutor(140) as pool:
        try:
            tries = [pool.submit(try_login, server, user.email, "guess", "203.0.113.9") for _ in range(140)]
            eventually(lambda: sum(attempt.done() for attempt in tries) == 12, seconds=60)
            assert {attempt.result().status_code for attempt in tries if attempt.done()} == {429}
            assert 1 <= len(hashing) <= 4
            assert org.request("GET", "").status_code == 200
            assert org.call("demo/echo").status_code == 200
            from_elsewhere = server.services.passwords.submit(lambda: "has a place", "203.0.113.10")
        finally:
            release.set()
    assert from_elsewhere.result() == "has a place"


def test_the_last_sys_admin_stays(server):
    me = f"/api/admin/users/{server.api('GET', '/api/me')['user_id']}"
    second = new_user(server, "superadmin")
    assert second.api("GET", "/api/me")["roles"] == ["sys_admin"]
    server.api("PATCH", f"/api/admin/users/{second.id}", {"is_active": False})
    for patch in ({"roles": ["admin"]}, {"is_active": False}):
        assert server.request("PATCH", me, patch).json()["error"]["code"] == "last_admin"
