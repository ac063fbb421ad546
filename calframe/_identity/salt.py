"""Salts the digests that a store keeps, so that no table of common values gives one away."""

import hmac
from collections.abc import Mapping

from calframe._base.states import ABSENT, CHANGING

_MARK = "salted:"


def salted(digest: str, salt: str) -> str:
    """The digest as "salted:SALT:HMAC", unless it is so already or tells of no contents."""
    if digest in (ABSENT, CHANGING) or digest.startswith(_MARK):
        return digest
    code = hmac.digest(salt.encode(), digest.encode(errors="surrogatepass"), "sha256")
    return f"{_MARK}{salt}:{code.hex()[:32]}"


def all_salted(digests: Mapping[str, str], salt: str) -> dict[str, str]:
    return {key: salted(digest, salt) for key, digest in digests.items()}


def matches(stored: str | None, digest: str | None) -> bool:
    """Whether a stored digest, with any salt or none, is of the same thing as `digest`."""
    if stored and digest is not None and stored.startswith(_MARK):
        return stored == salted(digest, stored.split(":")[1])
    return stored == digest
