"""Nobody raises their own rights through a role, a key, an invitation or another user's password."""

from datetime import UTC, datetime, timedelta

from tests.tenancy.people import PASSWORD, member_with, new_email, new_member, new_user, refusal, unique


def status(person, method, path, body=None):
    return person.request(method, path, body).status_code


def test_not_through_an_organizations_role(org):
    editor, roles = member_with(org, "org:roles:*"), f"/api/orgs/{org.id}/roles"
    [own] = org.api("GET", "/roles")["items"]
    higher = org.api("POST", "/roles", {"name": "higher", "permissions": ["org:*"]})
    for permissions in (["chat:use"], ["org:*"], ["*"], ["*:*:write"], ["system:admin"]):
        assert status(editor, "POST", roles, {"name": "more", "permissions": permissions}) == 403
        assert status(editor, "PATCH", f"{roles}/{own['id']}", {"permissions": permissions}) == 403
    assert status(editor, "PATCH", f"{roles}/{higher['id']}", {"permissions": []}) == 403
    assert status(editor, "DELETE", f"{roles}/{higher['id']}") == 403
    assert status(editor, "POST", roles, {"name": "less", "permissions": ["org:roles:read"]}) == 201


def test_an_organizations_role_never_reaches_the_platform(server, org):
    member = member_with(org, "*")
    assert member.request("GET", "/api/admin/users", headers={"x-org-id": org.id}).status_code == 403
    assert refusal(org.request("POST", "/roles", {"name": "x", "permissions": ["system:*"]})) == (403, "permissions")
    assert refusal(org.request("PATCH", f"/users/{member.id}/membership", {"role": "sys_admin"})) == (400, "role")


def test_not_through_a_membership_or_an_invitation(server, org):
    admin, friend = new_member(org, "org_admin"), new_user(server)
    recruiter, base = member_with(org, "org:members:*", "org:read", "org:stats:read"), f"/api/orgs/{org.id}"
    for grant in ({"is_admin": True, "role": "org_viewer"}, {"role": "org_admin"}, {"role": "org_member"}):
        assert status(recruiter, "PATCH", f"{base}/users/{recruiter.id}/membership", grant) == 403
        assert status(recruiter, "POST", f"{base}/members", {"user_id": friend.id} | grant) == 403
    assert status(recruiter, "POST", f"{base}/invitations", {"email": new_email(), "role": "org_admin"}) == 403
    assert status(recruiter, "PATCH", f"{base}/users/{admin.id}/membership", {"role": "org_viewer"}) == 403
    assert status(recruiter, "DELETE", f"{base}/users/{admin.id}") == 403
    assert status(recruiter, "POST", f"{base}/members", {"user_id": friend.id, "role": "org_viewer"}) == 201


def test_not_through_a_key(org):
    smith, keys = member_with(org, "org:api-keys:write"), f"/api/orgs/{org.id}/api-keys"
    for scopes in ({}, {"scopes": ["org:*"]}, {"scopes": ["*"]}, {"scopes": ["org:api-keys:*"]}):
        assert status(smith, "POST", keys, {"name": "more"} | scopes) == 403
    assert status(smith, "POST", keys, {"name": "same", "scopes": ["org:api-keys:write"]}) == 201
    assert org.request("GET", "/users", token=smith.new_key("*")).status_code == 403


def test_a_key_passes_its_limits_on(org):
    soon = datetime.now(UTC) + timedelta(days=1)
    limits = {"models": ["small"], "rpm": 5, "tpm": 50, "max_concurrent": 1, "expires_at": soon.isoformat()}
    maker = org.api("POST", "/api-keys", {"name": "maker", "scopes": ["*"]} | limits)
    made = org.api("POST", "/api-keys", {"name": "made"}, token=maker["key"])
    assert {name: made[name] for name in limits} == {name: maker[name] for name in limits}
    wider = {"models": ["small", "big"], "rpm": 6, "tpm": 51, "max_concurrent": 2, "expires_at": "2999-01-01"}
    for name, value in wider.items():
        assert refusal(org.request("POST", "/api-keys", {"name": "x", name: value}, token=maker["key"])) == (403, name)
    assert org.request("POST", "/invitations", {"email": new_email()}, token=maker["key"]).status_code == 403


def test_an_admin_gives_others_any_membership_but_not_itself(server, org):
    admin, customer, base = new_user(server, "admin"), new_user(server), f"/api/orgs/{org.id}"
    assert status(admin, "POST", f"{base}/members", {"user_id": customer.id, "is_admin": True}) == 201
    for who in ({"user_id": admin.id}, {"user_id": admin.id.upper()}, {"email": admin.email.upper()}):
        assert status(admin, "POST", f"{base}/members", who | {"is_admin": True}) == 403
    assert status(admin, "POST", f"{base}/invitations", {"email": admin.email, "role": "org_admin"}) == 403

    alias = new_email()
    url = admin.api("POST", f"{base}/invitations", {"email": alias, "role": "org_admin"})["url"]
    admin.api("PATCH", f"/api/admin/users/{admin.id}", {"email": alias})
    assert status(admin, "POST", url) == 403

    org.api("POST", "/members", {"user_id": admin.id})
    assert status(admin, "PATCH", f"{base}/users/{admin.id}/membership", {"is_admin": True}) == 403


def test_not_through_a_platform_role(server):
    admin = new_user(server, "admin")
    for role in ("sys_admin", "SuperAdmin", "engineer"):
        body = {"email": new_email(), "password": PASSWORD, "roles": [role]}
        assert status(admin, "POST", "/api/admin/users", body) == 403
        assert status(admin, "PATCH", f"/api/admin/users/{admin.id}", {"roles": ["admin", role]}) == 403
    role = server.api("POST", "/api/admin/roles", {"name": unique("editor"), "permissions": ["system:roles:*"]})
    editor = new_user(server, role["name"])
    for permissions in (["system:admin"], ["system:*"], ["org:read"]):
        assert status(editor, "PATCH", f"/api/admin/roles/{role['id']}", {"permissions": permissions}) == 403


def test_not_through_another_users_password_or_address(server, org):
    admin, root = new_user(server, "admin"), new_user(server, "sys_admin")
    for target in (root, new_user(server, "engineer"), new_member(org, is_admin=True), new_member(org)):
        for patch in ({"password": "taken over now"}, {"email": new_email()}):
            assert status(admin, "PATCH", f"/api/admin/users/{target.id}", patch) == 403
        target.api("GET", "/api/me")
    assert status(admin, "PATCH", f"/api/admin/users/{root.id}", {"is_active": False}) == 403
    assert status(admin, "PATCH", f"/api/admin/users/{root.id}", {"roles": []}) == 403
    assert status(admin, "PATCH", f"/api/admin/users/{new_user(server).id}", {"password": "a fair reset"}) == 200
    patch = {"password": "from a key to a login"}
    assert server.request("PATCH", f"/api/admin/users/{root.id}", patch, token=root.new_key("*")).status_code == 403


def test_not_through_ones_own_profile(server):
    user = new_user(server)
    for field, value in {"roles": ["sys_admin"], "is_vouched": True, "email": new_email()}.items():
        assert refusal(user.request("PATCH", "/api/me", {field: value})) == (400, field)
