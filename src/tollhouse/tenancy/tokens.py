"""API keys and login tokens. Both are signed, so a made-up one is refused without asking the database.

A signature alone admits nobody: the token's hash must be stored too.
"""

import hashlib
import hmac
import secrets
import string
from datetime import datetime

import jwt

from tollhouse.storage.keyring import Keyring

KEY_PREFIX = "th_"
_ALPHABET = string.ascii_letters + string.digits
_RANDOM_CHARACTERS = 36  # 214 bits
_TAG_CHARACTERS = 12


def hash_of(token: str) -> str:
    """Tokens are long and random, so a quick hash is as good as a slow one."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def random_text(length: int = _RANDOM_CHARACTERS) -> str:
    return "".join(secrets.choice(_ALPHABET) for _ in range(length))


class Tokens:
    def __init__(self, keyring: Keyring) -> None:
        self._key = keyring.token_key
        self._login_key = self.keyed_hash("login tokens")

    def new_api_key(self) -> str:
        return self._tagged(KEY_PREFIX + random_text())

    def new_login_token(self, login_id: str, user_id: str, expires_at: datetime) -> str:
        # With the nonce, even the database and the master key together cannot rebuild a token.
        claims = {"jti": login_id, "sub": user_id, "exp": expires_at, "nonce": random_text(22)}
        return jwt.encode(claims, self._login_key, "HS256")

    def is_genuine(self, token: str) -> bool:
        if len(token) > 1000 or not token.isascii():
            return False
        if token.startswith(KEY_PREFIX):
            return hmac.compare_digest(token, self._tagged(token[:-_TAG_CHARACTERS]))
        try:
            jwt.decode(token, self._login_key, ["HS256"], {"verify_exp": False})  # the stored login says when it ends
        except jwt.InvalidTokenError:
            return False
        return True

    def keyed_hash(self, purpose: str, text: str = "") -> str:
        return hmac.digest(self._key, f"{purpose}\0{text}".encode(errors="replace"), "sha256").hex()

    def _tagged(self, body: str) -> str:
        return body + self.keyed_hash("API keys", body)[:_TAG_CHARACTERS]
