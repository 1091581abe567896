"""Serialise a message from plain values, as little-endian CDR."""

import struct
from collections.abc import Mapping
from typing import Any

from rspkf_ros.messages.decoder import CDR_HEADER, CODES, Walk
from rspkf_ros.messages.schema import SEQUENCE, Field, Schema, parse_path


def encode(schema: Schema, type_: str, message: Mapping[str, Any]) -> bytes:
    """A message from nested dicts and lists. Whatever is left out is zero or empty."""
    out = bytearray(CDR_HEADER)

    def number(code: str, value: Any) -> None:
        out.extend(bytes((4 - len(out)) % struct.calcsize(f"<{code}")))
        out.extend(struct.pack(f"<{code}", value))

    def single(kind: str, value: Any) -> None:
        if kind == "string":
            text = (value or "").encode() + b"\0"
            number("I", len(text))
            out.extend(text)
        elif kind in CODES:
            number(CODES[kind], 0 if value is None else value)
        else:
            for field in schema[kind] or [Field("", "uint8")]:
                member(field, (value or {}).get(field.name))

    def member(field: Field, value: Any) -> None:
        if field.length is None:
            single(field.type, value)
            return
        items = [] if value is None else list(value)
        if field.length == SEQUENCE:
            number("I", len(items))
        for item in items + [None] * (field.length - len(items)):
            single(field.type, item)

    single(type_, message)
    return bytes(out)


def offset_of(schema: Schema, type_: str, raw: bytes, path: str) -> int:
    """Where a field lies in a serialised message, so that a copy can be patched."""
    parsed = parse_path(path)
    return Walk(schema, type_, raw, [parsed]).found[parsed][0]


def header(stamp: int, frame: str = "") -> dict[str, Any]:
    """A `std_msgs/Header` for `encode`, from nanoseconds."""
    sec, nanosec = divmod(stamp, 10**9)
    return {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": frame}
