"""An invitation works once, for a while, and proves no address."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import time_machine

from tests.tenancy.people import PASSWORD, new_email, new_member, new_user, refusal, try_login


def invite(org, email, role="org_member", **options):
    return org.api("POST", "/invitations", {"email": email, "role": role}, **options)["url"]


def accept(server, url, password=PASSWORD, token=""):
    return server.request("POST", url, {"password": password} if password else None, token=token)


def test_a_newcomer_joins_by_a_link_that_works_once(server, org):
    email = new_email()
    url = invite(org, email.upper(), "org_viewer")
    assert url.rpartition("/")[2] not in org.request("GET", "/invitations").text
    assert server.api("GET", url, token="").items() >= {"email": email, "role": "org_viewer", "org_id": org.id}.items()
    assert refusal(accept(server, url, "short")) == refusal(accept(server, url, None)) == (400, "password")
    with ThreadPoolExecutor(4) as pool:
        statuses = sorted(pool.map(lambda _: accept(server, url).status_code, range(4)))
    assert statuses == [201, 404, 404, 404]
    org.api("GET", "", token=server.login(email, PASSWORD))
    assert org.api("GET", "/invitations")["items"] == []


def test_a_link_dies_when_it_expires_is_replaced_or_is_withdrawn(server, org):
    email = new_email()
    first, second = invite(org, email), invite(org, email)
    assert accept(server, first).status_code == 404
    with time_machine.travel(datetime.now(UTC) + timedelta(days=7, minutes=1)):
        assert accept(server, second).status_code == 404
    [pending] = org.api("GET", "/invitations")["items"]
    org.api("DELETE", f"/invitations/{pending['id']}")
    assert accept(server, second).status_code == 404


def test_a_link_to_a_deleted_organization_is_dead(server, org):
    url = invite(org, new_email())
    server.api("DELETE", f"/api/admin/orgs/{org.id}")
    assert accept(server, url).status_code == 404


def test_a_link_never_sets_or_gets_round_an_existing_password(server, org):
    victim, inviter = new_user(server, "sys_admin"), new_member(org, "org_admin")
    url = invite(org, victim.email, token=inviter.token)
    assert accept(server, url, "chosen by the inviter").status_code == 401
    assert accept(server, url, None, token=inviter.token).status_code == 403
    assert try_login(server, victim.email, "chosen by the inviter").status_code == 401
    assert accept(server, url, "ignored when logged in", token=victim.token).json()["user_id"] == victim.id
    server.login(victim.email, PASSWORD)


def test_an_account_made_by_a_link_joins_others_by_their_links_until_it_is_vouched_for(server, org):
    email, second, third = new_email(), server.new_org(), server.new_org()
    user_id = accept(server, invite(org, email)).json()["user_id"]
    admin = new_member(third, "org_admin")

    def add(**who):
        return third.request("POST", "/members", who, token=admin.token)

    assert (add(email=email).status_code, add(user_id=user_id).status_code) == (404, 404)
    assert add(email=email).json() == add(email=new_email()).json()
    assert accept(server, invite(second, email)).json()["user_id"] == user_id
    server.api("PATCH", f"/api/admin/users/{user_id}", {"is_vouched": True})
    assert add(email=email).status_code == 201


def test_a_link_dies_with_its_inviters_rights(server, org):
    new_member(org, "org_admin")
    leaver, demoted = new_member(org, "org_admin"), new_member(org, "org_admin")
    key = org.api("POST", "/api-keys", {"name": "directory", "scopes": ["*"]})
    urls = [invite(org, new_email(), "org_admin", token=token) for token in (leaver.token, demoted.token, key["key"])]
    assert accept(server, invite(org, new_email(), token=key["key"])).status_code == 201
    org.api("DELETE", f"/users/{leaver.id}")
    org.api("POST", "/roles", {"name": "recruiter", "permissions": ["org:members:write"]})
    org.api("PATCH", f"/users/{demoted.id}/membership", {"role": "recruiter"})
    org.api("DELETE", f"/api-keys/{key['id']}")
    assert [accept(server, url).status_code for url in urls] == [403, 403, 403]
