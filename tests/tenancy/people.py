"""Users with a login, made through the API."""

import uuid
from dataclasses import dataclass

PASSWORD = "a passphrase for tests"


def new_email():
    return f"{uuid.uuid4().hex[:12]}@example.com"


def unique(name):
    return f"{name}-{uuid.uuid4().hex[:8]}"


@dataclass
class Person:
    server: object
    id: str
    email: str
    token: str

    def request(self, method, path, body=None, **options):
        return self.server.request(method, path, body, token=self.token, **options)

    def api(self, method, path, body=None, **options):
        return self.server.api(method, path, body, token=self.token, **options)

    def new_key(self, *scopes):
        return self.api("POST", "/api/me/api-keys", {"name": "mine", "scopes": list(scopes)})["key"]


def new_user(server, *roles):
    email = new_email()
    user = server.api("POST", "/api/admin/users", {"email": email, "password": PASSWORD, "roles": list(roles)})
    return Person(server, user["user_id"], email, server.login(email, PASSWORD))


def new_member(org, role="org_member", **fields):
    person = new_user(org.server)
    org.api("POST", "/members", {"user_id": person.id, "role": role} | fields)
    return person


def member_with(org, *permissions):
    """A member whose custom role holds exactly these."""
    return new_member(
        org, org.api("POST", "/roles", {"name": unique("role"), "permissions": list(permissions)})["name"]
    )


def try_login(server, email, password, address=None):
    headers = {"x-forwarded-for": address} if address else None
    return server.request("POST", "/api/auth/login", {"email": email, "password": password}, token="", headers=headers)


def refusal(reply):
    """The status and the field at fault."""
    return reply.status_code, reply.json()["error"].get("field")
