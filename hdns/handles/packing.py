"""The Handle System's binary building blocks: big-endian integers and counted strings."""

from hdns.errors import InvalidError
from hdns.handles.record import Reference


def pack_bytes(data: bytes) -> bytes:
    return len(data).to_bytes(4) + data


def pack_reference(reference: Reference) -> bytes:
    return pack_bytes(reference.handle.encode()) + reference.index.to_bytes(4)


class Unpacker:
    """Reads fields one after another, and never past the end."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.position = 0

    @property
    def remaining(self) -> int:
        return len(self._data) - self.position

    def take(self, size: int) -> bytes:
        if size > self.remaining:
            raise InvalidError("the data ends in the middle of a field")
        self.position += size
        return self._data[self.position - size : self.position]

    def integer(self, size: int = 4) -> int:
        return int.from_bytes(self.take(size))

    def counted_bytes(self) -> bytes:
        return self.take(self.integer())

    def text(self) -> str:
        try:
            return self.counted_bytes().decode()
        except UnicodeDecodeError:
            raise InvalidError("a text field is not valid UTF-8") from None

    def reference(self) -> Reference:
        handle = self.text()
        return Reference(self.integer(), handle)
