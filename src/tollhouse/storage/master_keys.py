"""The master key, which wraps every other key. It lives in a variable or in the home folder, never in the database."""

import base64
import hmac
import os
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import SecretStr

from tollhouse import typed
from tollhouse.config import Config
from tollhouse.errors import StartupError

KEY_BYTES = 32


@dataclass(frozen=True, slots=True)
class MasterKey:
    secret: bytes = field(repr=False)

    @property
    def id(self) -> str:
        """Says which key wrapped a row, and nothing about the key."""
        return hmac.digest(self.secret, b"tollhouse master key id", "sha256")[:8].hex()


class MasterKeys:
    """The key in use and, around a rotation, the next one. The database says which of the two counts."""

    def __init__(self, config: Config) -> None:
        self.file = config.home / "master.key"
        self._next_file = config.home / "master.key.next"
        self._variable = _from_variable(config.master_key, "TOLLHOUSE_MASTER_KEY")
        self._next_variable = _from_variable(config.next_master_key, "TOLLHOUSE_NEXT_MASTER_KEY")
        self._found: dict[str, MasterKey] = {}

    def first(self) -> MasterKey:
        """The key for an empty database."""
        return self._variable or _read_or_create(self.file)

    def find(self, key_id: str) -> MasterKey | None:
        if key_id not in self._found:
            # A rotation renames the next file to the other, so in this order the new key cannot be missed.
            files = () if self._variable else (_read(self._next_file), _read(self.file))
            self._found |= {key.id: key for key in (self._variable, self._next_variable, *files) if key}
        return self._found.get(key_id)

    def mismatch(self) -> str:
        if self._variable or self.file.exists():
            source = "TOLLHOUSE_MASTER_KEY" if self._variable else str(self.file)
            cause = f"The master key in {source} is not the one that this database is encrypted with."
        else:
            cause = f"This database is encrypted, and its master key is missing: there is no {self.file}."
        return f"{cause} Set TOLLHOUSE_MASTER_KEY to the right key, or restore its file. Nothing has been changed."

    @property
    def is_in_file(self) -> bool:
        return self._variable is None

    def successor(self) -> MasterKey:
        """The key to rotate to, which is safely stored before anything is wrapped with it."""
        if self._variable is None:
            return _read_or_create(self._next_file, self._next_variable)
        if self._next_variable is None:
            raise StartupError(
                "The master key comes from TOLLHOUSE_MASTER_KEY, so the new one has to come from you too. Make one "
                "with `openssl rand -base64 32`, give it to every server as TOLLHOUSE_NEXT_MASTER_KEY, and run this "
                "command with that variable set."
            )
        return self._next_variable

    def promote(self, key: MasterKey) -> None:
        """Forget the old key, once the database is wrapped with this one."""
        if self.is_in_file and _read(self._next_file) == key:
            self._next_file.replace(self.file)
            _sync_folder(self.file.parent)


def _from_variable(value: SecretStr | None, name: str) -> MasterKey | None:
    return None if value is None else _parse(value.get_secret_value(), name)


def _parse(text: str, source: str) -> MasterKey:
    try:
        secret = base64.b64decode(typed.trimmed(text).rstrip("=") + "=", altchars=b"-_", validate=True)
    except ValueError:
        secret = b""
    if len(secret) != KEY_BYTES:
        raise StartupError(f"{source} must hold a master key: 32 bytes in base64, as `openssl rand -base64 32` prints.")
    return MasterKey(secret)


def _read(path: Path) -> MasterKey | None:
    try:
        return _parse(path.read_text(errors="replace"), str(path))
    except FileNotFoundError:
        return None
    except OSError as error:
        raise StartupError(f"The master key in {path} cannot be read: {error.strerror}.") from None


def _read_or_create(path: Path, key: MasterKey | None = None) -> MasterKey:
    """The file appears whole or not at all. Callers hold the database's lock, so no two create it at once."""
    if stored := _read(path):
        return stored
    key = key or MasterKey(os.urandom(KEY_BYTES))
    try:
        with tempfile.NamedTemporaryFile(dir=path.parent, prefix=".key-", delete=False) as draft:
            draft.write(base64.b64encode(key.secret) + b"\n")
            draft.flush()
            os.fsync(draft.fileno())
        Path(draft.name).replace(path)
        _sync_folder(path.parent)
    except OSError as error:
        raise StartupError(f"The master key cannot be written to {path}: {error.strerror}.") from None
    return key


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
