"""`tollhouse keys`."""

from typing import TYPE_CHECKING, Annotated

import typer

from tollhouse.cli.output import AsJson, print_json
from tollhouse.errors import StartupError

if TYPE_CHECKING:
    from tollhouse.cli.stores import Stores

app = typer.Typer(no_args_is_help=True, help="The keys that encrypt secrets.")


@app.command()
def rotate(
    master: Annotated[bool, typer.Option("--master", help="Replace the master key. This is the default.")] = False,
    org: Annotated[str | None, typer.Option(help="Replace this organization's data key: its id or domain.")] = None,
    platform: Annotated[bool, typer.Option("--platform", help="Replace the platform's data key.")] = False,
    as_json: AsJson = False,
) -> None:
    """Replace the master key or a data key. It is safe beside a running server, and to cut off and run again."""
    from tollhouse.cli.stores import open_stores

    if master + (org is not None) + platform > 1:
        raise StartupError("Choose one of --master, --org and --platform.")
    with open_stores() as stores:
        facts, message = _rotate_data_key(stores, org) if org is not None or platform else _rotate_master_key(stores)
    if as_json:
        print_json(facts)
    else:
        print(message)


def _rotate_master_key(stores: "Stores") -> tuple[dict[str, object], str]:
    from tollhouse.tenancy.rotation import rotate_master_key

    count = rotate_master_key(stores.database, stores.keyring)
    file = stores.keyring.master_keys.file
    lines = [f"Wrapped {count} keys with the new master key." if count else "The new master key is in use already."]
    if file:
        lines.append(f"It is in {file}. Back it up now.")
    else:
        lines.append("Now set TOLLHOUSE_MASTER_KEY to it on every server, and unset TOLLHOUSE_NEXT_MASTER_KEY.")
    lines.append("Earlier backups of the database still need the old key.")
    return {"keys_rewrapped": count, "file": file}, "\n".join(lines)


def _rotate_data_key(stores: "Stores", org: str | None) -> tuple[dict[str, object], str]:
    from rich.console import Console

    from tollhouse.storage.scope import ALL_TENANTS, PLATFORM_ID
    from tollhouse.tenancy.organizations import find_organization
    from tollhouse.tenancy.rotation import rotate_data_key

    org_id = PLATFORM_ID
    if org is not None:
        with stores.database.read(ALL_TENANTS) as tx:
            found = find_organization(tx, org)
        if found.erased_at:
            raise StartupError("That organization was erased, so it has no data key.")
        org_id = found.org_id
    with Console(stderr=True).status("Encrypting") as status:
        done = rotate_data_key(
            stores.database, stores.keyring, org_id, lambda so_far: status.update(f"Encrypted {so_far.secrets:,}")
        )
    message = f"Encrypted {done.secrets} secrets with a new data key, and destroyed the old key."
    if done.unreadable:
        message += f"\n{done.unreadable} others were damaged already, and have to be entered again."
    return {"org_id": org_id, "secrets": done.secrets, "unreadable": done.unreadable}, message
