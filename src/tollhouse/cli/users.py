"""`tollhouse users`."""

import sys
from typing import Annotated

import typer

from tollhouse.cli.output import AsJson, print_json
from tollhouse.errors import StartupError

app = typer.Typer(no_args_is_help=True, help="People's accounts.")


@app.command()
def reset_password(
    email: Annotated[str, typer.Argument(help="The user's address.")],
    password_stdin: Annotated[
        bool, typer.Option("--password-stdin", help="Read the password from standard input; else one is made up.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Give a user a new password. Their logins end and their own API keys are revoked."""
    from tollhouse.cli.stores import open_stores
    from tollhouse.storage.scope import PLATFORM, SYSTEM
    from tollhouse.tenancy import users
    from tollhouse.tenancy.callers import OPERATOR
    from tollhouse.tenancy.fields import Email, NewPassword, checked
    from tollhouse.tenancy.passwords import Passwords, new_password

    email = checked(Email, email, "EMAIL")
    password = checked(NewPassword, _read_password(), "The password") if password_stdin else new_password()
    password_hash = Passwords().hash(password)
    with open_stores() as stores, stores.database.write(PLATFORM, SYSTEM) as tx:
        user = users.find_user(tx, email)
        if user is None:
            admins = ", ".join(admin.email for admin in users.sys_admins(tx))
            raise StartupError(f"There is no user {email}. The sys_admins are: {admins}.")
        users.update_user(tx, OPERATOR, user.id, users.UserPatch(), password_hash)

    if as_json:
        print_json({"user_id": user.id, "email": email, "password": None if password_stdin else password})
    else:
        print(f"The password of {email} is " + ("changed." if password_stdin else f"now: {password}"))
    if not user.is_active:
        print("This user is disabled, and cannot log in until an administrator enables them.", file=sys.stderr)


def _read_password() -> str:
    if sys.stdin.isatty():
        return str(typer.prompt("New password", hide_input=True, confirmation_prompt=True, err=True))
    try:
        return sys.stdin.buffer.readline(8192).decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise StartupError("The password on standard input must be UTF-8 text.") from None
