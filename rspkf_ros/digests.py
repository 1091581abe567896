"""SHA-256, without the 3.5 MB of OpenSSL that importing hashlib would cost a node."""

import sys
from importlib import import_module

try:
    _home = import_module("_sha2" if sys.version_info >= (3, 12) else "_sha256")
except ImportError:
    _home = import_module("hashlib")


def sha256(data: str | bytes) -> bytes:
    """All 32 bytes."""
    return _home.sha256(data.encode() if isinstance(data, str) else data).digest()


def digest(data: str | bytes) -> str:
    """A name for some content."""
    return sha256(data).hex()[:24]
