"""An agent's keys as plain values, whether predicted, read from L1 or read from a checkpoint."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

VERSION_KEY = b"version"


@dataclass(frozen=True)
class Value:
    """`items` are bytes, or pairs for a hash or a sorted set. Only a list's keep their order."""

    type: str
    items: tuple[Any, ...]

    @classmethod
    def of(cls, type: str, items: Iterable[Any]) -> Self:
        if type == "zset":
            items = ((member, float(score)) for member, score in items)
        elif type == "hash":
            items = map(tuple, items)
        return cls(type, tuple(items if type == "list" else sorted(items)))

    @cached_property
    def digest(self) -> bytes:
        digest = hashlib.sha256(self.type.encode())
        for item in self.items:
            for part in item if isinstance(item, tuple) else (item,):
                data = part.hex().encode() if isinstance(part, float) else part
                digest.update(len(data).to_bytes(8))
                digest.update(data)
        return digest.digest()


State = dict[bytes, Value]
