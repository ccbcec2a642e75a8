"""An organization's members."""

from typing import Annotated

from fastapi import Query

from tollhouse.tenancy import members
from tollhouse.tenancy.guard import Access, guarded_router, requires
from tollhouse.tenancy.members import Member, MembershipPatch, NewMember
from tollhouse.web.paging import Page, Paging

router = guarded_router("/api/orgs/{org_id}", "Members")

Force = Annotated[bool, Query(description="Lets a platform administrator leave the organization with no admin")]


@router.get("/users")
@requires("org:members:read")
def list_members(access: Access, paging: Paging) -> Page[Member]:
    """The members whose accounts are active."""
    with access.read() as tx:
        return members.list_members(tx, paging)


@router.post("/members", status_code=201)
@requires("org:members:write")
def add_member(new: NewMember, access: Access) -> Member:
    """Add a user whose address is vouched for. Anyone else needs an invitation."""
    with access.write() as tx:
        return members.add_member(tx, access.caller, new)


@router.patch("/users/{user_id}/membership")
@requires("org:members:write")
def update_member(user_id: str, patch: MembershipPatch, access: Access, force: Force = False) -> Member:
    """Change a member's role or admin flag. It is in force at once."""
    with access.write() as tx:
        return members.update_member(tx, access.caller, user_id, patch, force=force)


@router.delete("/users/{user_id}", status_code=204)
@requires("org:members:write")
def remove_member(user_id: str, access: Access, force: Force = False) -> None:
    """Remove a member. Keys that they made for the organization go on working until they are revoked."""
    with access.write() as tx:
        members.remove_member(tx, access.caller, user_id, force=force)
