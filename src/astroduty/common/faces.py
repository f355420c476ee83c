"""Public results are thin faces over plain values, which the lower layers take as arguments."""

from typing import Generic, TypeVar

Value = TypeVar("Value")


class Face(Generic[Value]):
    def __init__(self, value: Value) -> None:
        self._value = value

    def _current(self) -> Value:
        return self._value


def inner(face: Face[Value]) -> Value:
    """The value behind a public result."""
    return face._current()  # noqa: SLF001 - the one way in, so that no attribute need be public
