"""The token and the certificates of `serve` and `query --server`. They come from files, where `ps` cannot show them."""

import os
from pathlib import Path

from ..errors import InputError


def read_secret(path: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read: {error.strerror}") from error


def read_token(path: str | None) -> str | None:
    if path:
        return read_secret(path).decode(errors="replace").strip()
    return os.environ.get("CONTIGO_TOKEN") or None
