"""An organization's members and invitations."""

from fastapi import Response
from sqlalchemy import select
from sqlalchemy.orm import contains_eager

from tollhouse.console import cookies
from tollhouse.console.pages.roles import role_choices
from tollhouse.console.table import ORG, get, post
from tollhouse.console.visit import Visit
from tollhouse.tenancy import invitations, members
from tollhouse.tenancy.permissions import ORG_ADMIN
from tollhouse.tenancy.tables import InvitationRow, MembershipRow, UserRow


@get(f"{ORG}/members", "org:members:read")
def list_members(visit: Visit) -> Response:
    query = select(MembershipRow).join(MembershipRow.user).where(UserRow.is_active)
    with visit.access.read() as tx:
        query = query.options(contains_eager(MembershipRow.user))
        listed = visit.listed(tx, query, MembershipRow.id, UserRow.email, UserRow.name)
        return visit.page("members.html", members=listed, invitations=None, roles=role_choices(tx, visit.caller))


@get(f"{ORG}/members/invitations", "org:members:read")
def list_invitations(visit: Visit) -> Response:
    with visit.access.read() as tx:
        listed = visit.listed(tx, invitations.open_invitations(), InvitationRow.id, InvitationRow.email)
        return visit.page("members.html", members=None, invitations=listed, roles=role_choices(tx, visit.caller))


@post(f"{ORG}/members/invitations", "org:members:write")
def invite(visit: Visit) -> Response:
    new = visit.form.read(invitations.NewInvitation, "email", "role")
    with visit.access.write() as tx:
        invitation = invitations.invite(tx, visit.caller, new, cookies.base_url(visit.request))
    return visit.fragment("invitation_created.html", invitation=invitation)


@post(f"{ORG}/members/invitations/{{invitation_id}}/withdraw", "org:members:write")
def withdraw_invitation(visit: Visit) -> Response:
    with visit.access.write() as tx:
        tx.delete(tx.require(InvitationRow, visit.path("invitation_id"), "invitation"))
    return visit.done("members/invitations", "Invitation withdrawn.")


@post(f"{ORG}/members", "org:members:write")
def add_member(visit: Visit) -> Response:
    with visit.access.write() as tx:
        members.add_member(tx, visit.caller, visit.form.read(members.NewMember, "email", "role"))
    return visit.done("members", "Member added.")


@post(f"{ORG}/members/{{user_id}}", "org:members:write")
def change_role(visit: Visit) -> Response:
    patch = visit.form.read(members.MembershipPatch, "role", is_admin=visit.form.text("role") == ORG_ADMIN)
    with visit.access.write() as tx:
        members.update_member(tx, visit.caller, visit.path("user_id"), patch, force=False)
    return visit.done(visit.base if visit.path("user_id") == visit.caller.user_id else "members", "Role changed.")


@post(f"{ORG}/members/{{user_id}}/remove", "org:members:write")
def remove_member(visit: Visit) -> Response:
    with visit.access.write() as tx:
        members.remove_member(tx, visit.caller, visit.path("user_id"), force=False)
    return visit.done("/" if visit.path("user_id") == visit.caller.user_id else "members", "Member removed.")
