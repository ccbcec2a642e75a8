"""Sending invitations, and taking them up."""

from fastapi import Request

from tollhouse.config import Config
from tollhouse.storage.scope import ALL_TENANTS
from tollhouse.tenancy import invitations
from tollhouse.tenancy.accounts import Accounts
from tollhouse.tenancy.authenticator import Authenticator
from tollhouse.tenancy.callers import NOBODY
from tollhouse.tenancy.guard import PUBLIC, Access, guarded_router, requires, token_of
from tollhouse.tenancy.invitations import Acceptance, CreatedInvitation, Invitation, NewInvitation, Offer
from tollhouse.tenancy.members import Member
from tollhouse.tenancy.tables import InvitationRow
from tollhouse.web.paging import Page, Paging
from tollhouse.web.services import service

router = guarded_router("", "Invitations")


@router.get("/api/orgs/{org_id}/invitations")
@requires("org:members:read")
def list_invitations(access: Access, paging: Paging) -> Page[Invitation]:
    """Those that can still be accepted."""
    with access.read() as tx:
        return paging.fetch(tx, invitations.open_invitations(), InvitationRow.id, Invitation.model_validate)


@router.post("/api/orgs/{org_id}/invitations", status_code=201)
@requires("org:members:write")
def invite(new: NewInvitation, access: Access, request: Request) -> CreatedInvitation:
    """Make a link that works once, for seven days. Tollhouse sends no mail: pass it on yourself."""
    base_url = service(request, Config).public_url or request.base_url
    with access.write() as tx:
        return invitations.invite(tx, access.caller, new, str(base_url))


@router.delete("/api/orgs/{org_id}/invitations/{invitation_id}", status_code=204)
@requires("org:members:write")
def withdraw_invitation(invitation_id: str, access: Access) -> None:
    """Make an invitation's link stop working."""
    with access.write() as tx:
        tx.delete(tx.require(InvitationRow, invitation_id, "invitation"))


@router.get("/invitations/{token}")
@requires(PUBLIC)
def read_invitation(token: str, access: Access) -> Offer:
    """What an invitation offers. Reading does not use it up, so a mail scanner that opens the link does no harm."""
    with access.database.read(ALL_TENANTS) as tx:
        return invitations.look_up(tx, token)


@router.post("/invitations/{token}", status_code=201)
@requires(PUBLIC)
async def accept_invitation(token: str, access: Access, request: Request, body: Acceptance | None = None) -> Member:
    """Join. A newcomer chooses a password. Someone who has an account sends its login token, or its password."""
    sent = token_of(request.headers)
    caller = await service(request, Authenticator).authenticate(sent, None) if sent else NOBODY
    user_id = caller.user_id if caller.login_id else None
    return await service(request, Accounts).accept_invitation(token, body or Acceptance(), user_id, access.actor)
