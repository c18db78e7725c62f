"""Python values to one line of JSON, and back."""

import dataclasses
import enum
import json
from collections.abc import Mapping
from typing import Any


def _plain(value: object) -> object:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset):
        return list(value)
    raise TypeError(f"{type(value).__name__} has no JSON form")


_encoder = json.JSONEncoder(
    ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=_plain
)


def encode(value: object) -> bytes:
    """Raises TypeError or ValueError for what JSON cannot hold, lone surrogates included."""
    return _encoder.encode(value).encode()


def decode(line: bytes) -> Any:
    text = line.decode()
    try:
        return json.loads(text)
    except ValueError:
        # Python refuses integers of thousands of digits. One caller's absurd number must not
        # cost a provider its connection.
        return json.loads(text, parse_int=lambda s: int(s) if len(s) < 640 else float(s))
