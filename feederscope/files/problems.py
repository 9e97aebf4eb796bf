"""Gathering the problems of an input, so that one run reports them all."""

from collections.abc import Iterator
from contextlib import contextmanager

from feederscope.errors import InputError

MOST_SHOWN = 200


class Problems:
    """Collects InputErrors. As a context manager it raises them together when its block ends."""

    def __init__(self) -> None:
        self._found: dict[str, None] = {}
        self._not_shown = 0

    def __bool__(self) -> bool:
        return bool(self._found)

    def __enter__(self) -> "Problems":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, InputError):
            self.add(error)
        elif error is not None:
            return
        self.raise_any()

    def add(self, error: InputError) -> None:
        for problem in error.problems:
            if len(self._found) < MOST_SHOWN:
                self._found[problem] = None
            elif problem not in self._found:
                self._not_shown += 1

    @contextmanager
    def collect(self, place: str = "") -> Iterator[None]:
        """Keep the InputError of a block, led by `place` if one is given, and go on after it."""
        try:
            yield
        except InputError as error:
            self.add(error.at(place) if place else error)

    def raise_any(self) -> None:
        if self._found:
            rest = [f"and {self._not_shown} more problems"] if self._not_shown else []
            raise InputError(*self._found, *rest) from None
