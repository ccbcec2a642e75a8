"""Logging in and out."""

from typing import Annotated

from tollhouse.tenancy import logins
from tollhouse.tenancy.guard import ANY_LOGIN, PUBLIC, Access, guarded_router, requires
from tollhouse.tenancy.logins import Credentials, Login, Logins
from tollhouse.web.services import provided

router = guarded_router("/api/auth", "Logins")


@router.post("/login")
@requires(PUBLIC)
async def log_in(credentials: Credentials, access: Access, service: Annotated[Logins, provided(Logins)]) -> Login:
    """Get a token that lasts 24 hours. After five wrong passwords, further tries have to wait."""
    return await service.log_in(credentials, access.actor)


@router.post("/logout", status_code=204)
@requires(ANY_LOGIN)
def log_out(access: Access) -> None:
    """End this login at once."""
    with access.write() as tx:
        logins.log_out(tx, access.caller.login_id)
