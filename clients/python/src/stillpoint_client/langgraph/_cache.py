"""Byte strings by name, the oldest dropped first."""

_MAX_BYTES = 64 << 20


class Cache:
    def __init__(self) -> None:
        self.size = 0
        self._contents: dict[str, bytes] = {}

    def get(self, name: str) -> bytes | None:
        return self._contents.get(name)

    def put(self, name: str, content: bytes | None) -> None:
        """None drops the name."""
        self.size -= len(self._contents.pop(name, b""))
        if content is not None:
            self._contents[name] = content
            self.size += len(content)
        while self.size > _MAX_BYTES:
            self.size -= len(self._contents.pop(next(iter(self._contents))))
