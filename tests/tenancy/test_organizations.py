"""Organizations, their members and their roles."""

import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.tenancy.people import PASSWORD, member_with, new_email, new_member, new_user, refusal, unique


def test_values_work_as_people_type_them(server):
    domain = unique("acme")
    typed_and_stored = {
        "name": (" Cafe\u0301 Müller 🚀\n", "Café Müller 🚀"),
        "domain": (f" {domain.upper()} ", domain),
        "tier": ("Pro", "pro"),
        "status": ("Active", "active"),
        "country": ("de", "DE"),
        "timezone": ("america/new york", "America/New_York"),
        "contact_email": ("Ada O'Neil <Ada.O'Neil+AI@Example.COM>", "ada.o'neil+ai@example.com"),
        "website": ("münchen.example:8443/über", "https://münchen.example:8443/über"),
        "logo_url": ("", None),
        "description": ("Two\nlines ", "Two\nlines"),
    }
    made = server.api("POST", "/api/admin/orgs", {name: typed for name, (typed, _) in typed_and_stored.items()})
    assert {name: made[name] for name in typed_and_stored} == {name: pair[1] for name, pair in typed_and_stored.items()}
    assert server.api("GET", f"/api/orgs/{made['org_id']}") == made
    assert uuid.UUID(made["org_id"]).version == 7
    assert made["created_at"].endswith("Z")


@pytest.mark.parametrize("content_type", ["application/x-www-form-urlencoded", "text/plain;charset=UTF-8", ""])
def test_a_body_is_json_whatever_curl_or_fetch_call_it(org, content_type):
    assert org.api("PATCH", "/profile", b'{"country": "se"}', headers={"content-type": content_type})["country"] == "SE"


def test_a_bad_value_is_refused_by_its_fields_name(server, org):
    bad = {
        "name": ["", None, "a\0b", "two\nlines", "x" * 201, 7],
        "domain": ["acme corp", "acme.com", "-acme", "x" * 64],
        "tier": ["", "tier.free"],
        "status": ["paused"],
        "country": ["XX", "DEU"],
        "timezone": ["Berlin", "../../etc/passwd", "+02:00", None],
        "contact_email": ["ada", "ada@", "a b@example.com", "a@b@c"],
        "website": ["javascript:alert(1)", "not a url", "https://user:pw@example.com", "http://[", "https://a:b"],
        "logo_url": ["data:image/svg+xml,x", "file:///etc/passwd"],
        "colour": ["red"],
    }
    for field, values in bad.items():
        for value in values:
            assert refusal(server.request("PATCH", f"/api/admin/orgs/{org.id}", {field: value})) == (400, field), value
    assert "Europe/Berlin" in org.request("PATCH", "/profile", {"timezone": "Berlin"}).text


def test_the_profile_leaves_the_platforms_fields_alone(org):
    admin = new_member(org, is_admin=True)
    for field, value in {"name": "Other", "domain": "other", "tier": "enterprise", "status": "inactive"}.items():
        reply = org.request("PATCH", "/profile", {field: value, "country": "FR"}, token=admin.token)
        assert (reply.status_code, field in reply.json()["error"]["message"]) == (400, True)
    assert org.request("PATCH", "/profile", {"is_deleted": True}, token=admin.token).status_code == 400
    assert org.api("GET", "")["country"] is None
    assert org.api("PATCH", "/profile", {"country": "Japan"}, token=admin.token)["country"] == "JP"
    assert org.api("PATCH", "/profile", {"country": None}, token=admin.token)["country"] is None


@pytest.mark.parametrize("path", ["/api/admin/orgs", "/api/admin/users"])
def test_a_domain_or_an_address_goes_to_one_of_several_who_ask_at_once(server, path):
    body = (
        {"name": "Twin", "domain": unique("twin")} if "orgs" in path else {"email": new_email(), "password": PASSWORD}
    )
    assert server.admin
    with ThreadPoolExecutor(6) as pool:
        statuses = pool.map(lambda _: server.request("POST", path, body).status_code, range(6))
    assert sorted(statuses) == [201] + [409] * 5


@pytest.mark.parametrize(("change", "members_get"), [({"status": "inactive"}, 403), ({"is_deleted": True}, 404)])
def test_an_inactive_or_deleted_organization_shuts_out_members_and_keys(server, org, change, members_get):
    member, stranger = new_member(org), new_user(server)
    key = org.api("POST", "/api-keys", {"name": "reader", "scopes": ["org:read"]})["key"]
    tokens = member.token, member.new_key("org:read"), key, stranger.token

    def seen():
        lists = [
            [item["org_id"] for item in member.api("GET", path)["items"]] for path in ("/api/orgs", "/api/me/orgs")
        ]
        return [org.request("GET", "", token=token).status_code for token in tokens], lists

    assert seen() == ([200, 200, 200, 403], [[org.id]] * 2)
    server.api("PATCH", f"/api/admin/orgs/{org.id}", change)
    assert seen() == ([members_get, members_get, 401, 403], [[]] * 2)
    server.api("PATCH", f"/api/admin/orgs/{org.id}", {"status": "active", "is_deleted": False})
    assert seen() == ([200, 200, 200, 403], [[org.id]] * 2)


def test_a_sys_admin_lists_deleted_organizations_but_cannot_enter_them(server, org):
    server.api("DELETE", f"/api/admin/orgs/{org.id}")
    listed, cursor = {}, ""
    while cursor is not None:
        page = server.api("GET", f"/api/orgs?limit=7&cursor={cursor}")
        listed |= {item["org_id"]: (item["is_deleted"], item["role"]) for item in page["items"]}
        cursor = page["next_cursor"]
    assert listed[org.id] == (True, "sys_admin")
    for org_id in (org.id, uuid.uuid4(), "platform", "%00", "x" * 300):
        assert server.request("GET", f"/api/orgs/{org_id}/api-keys").status_code == 404
    assert server.request("GET", "/api/admin/orgs/platform").status_code == 404
    assert server.api("GET", f"/api/admin/orgs/{org.id}")["is_deleted"]


def test_a_member_is_added_changed_and_removed_with_effect_at_once(server, org):
    new_member(org, is_admin=True)
    user = new_user(server)

    def may_list_members():
        return org.request("GET", "/users", token=user.token).status_code == 200

    assert not may_list_members()
    added = org.api("POST", "/members", {"email": user.email.upper()})
    assert (added["user_id"], added["role"], added["is_admin"]) == (user.id, "org_member", False)
    assert org.request("POST", "/members", {"user_id": user.id}).status_code == 409
    for patch, expected in [({"is_admin": True}, True), ({"is_admin": False}, False), ({"role": "Org Admin"}, True)]:
        org.api("PATCH", f"/users/{user.id}/membership", patch)
        assert may_list_members() == expected
    assert [item["role"] for item in user.api("GET", "/api/me/orgs")["items"]] == ["org_admin"]
    assert org.api("PATCH", f"/users/{user.id}/membership", {"is_admin": False})["role"] == "org_member"
    org.api("DELETE", f"/users/{user.id}")
    assert org.request("GET", "", token=user.token).status_code == 403
    assert user.id not in [member["user_id"] for member in org.api("GET", "/users")["items"]]


def test_the_last_admin_stays_unless_the_platform_insists(org):
    admin = new_member(org, is_admin=True)
    path = f"/users/{admin.id}"
    assert org.request("PATCH", f"{path}/membership", {"is_admin": False}, token=admin.token).status_code == 409
    assert org.request("DELETE", path, token=admin.token).status_code == 409
    assert org.request("DELETE", f"{path}?force=true", token=admin.token).status_code == 403
    assert org.request("DELETE", path).status_code == 409
    org.api("DELETE", f"{path}?force=true")


def test_admins_who_all_leave_at_once_leave_one_behind(org):
    admins = [new_member(org, "org_admin") for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        replies = pool.map(lambda admin: org.request("DELETE", f"/users/{admin.id}", token=admin.token), admins)
    assert sorted(reply.status_code for reply in replies) == [204, 204, 204, 409]


def test_a_custom_role_is_followed_through_a_change_and_a_new_name(org):
    member = member_with(org, "org:read")
    [role] = org.api("GET", "/roles")["items"]
    assert org.request("GET", "/api-keys", token=member.token).status_code == 403
    org.api("PATCH", f"/roles/{role['id']}", {"name": "Schlüsselwart", "permissions": ["org:api-keys:*"]})
    org.api("GET", "/api-keys", token=member.token)
    assert org.api("GET", "/users")["items"][0]["role"] == "Schlüsselwart"
    for name in ("SCHLÜSSELWART", "Org Admin", "superadmin"):
        assert refusal(org.request("POST", "/roles", {"name": name, "permissions": []})) == (409, "name")
    assert org.request("DELETE", f"/roles/{role['id']}").status_code == 409
    org.api("PATCH", f"/users/{member.id}/membership", {"role": "org_viewer"})
    org.api("DELETE", f"/roles/{role['id']}")


def test_a_role_of_the_same_name_elsewhere_gives_nothing(server, org):
    server.new_org().api("POST", "/roles", {"name": "helper", "permissions": ["*"]})
    org.api("POST", "/roles", {"name": "helper", "permissions": []})
    assert org.request("GET", "", token=new_member(org, "helper").token).status_code == 403


def test_a_custom_platform_role_reaches_every_organization(server, org):
    role = server.api("POST", "/api/admin/roles", {"name": unique("support"), "permissions": ["org:read"]})
    agent = new_user(server, role["name"])
    org.api("GET", "", token=agent.token)
    assert server.request("DELETE", f"/api/admin/roles/{role['id']}").status_code == 409
    server.api(
        "PATCH", f"/api/admin/roles/{role['id']}", {"name": unique("desk"), "permissions": ["system:users:read"]}
    )
    assert org.request("GET", "", token=agent.token).status_code == 403
    assert [user["user_id"] for user in agent.api("GET", f"/api/admin/users?email={agent.email}")["items"]] == [
        agent.id
    ]
