"""The failures that a caller can act on. Anything else that is raised is a bug."""

import difflib
from collections.abc import Iterable, Sequence


class FeederscopeError(Exception):
    """Base of every error that feederscope raises on purpose."""


class InputError(FeederscopeError):
    """Bad input. Each problem names its place and its cause; commands exit with status 2."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)

    def at(self, place: str) -> "InputError":
        """The same problems, each led by a place such as ``points.csv, line 7``."""
        return InputError(*(f"{place}: {problem}" for problem in self.problems))


class SolveError(FeederscopeError):
    """Valid input with no valid answer; commands exit with status 1."""

    cause = "failed"

    def __init__(self, message: str, elements: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.elements = tuple(elements)


class ConvergenceError(SolveError):
    """The iteration found no solution. `elements` are those with the worst mismatch."""

    cause = "not_converged"


class NoEquilibriumError(SolveError):
    """Controls or protection never come to rest. `elements` are the devices that keep moving."""

    cause = "no_equilibrium"


class SingularError(SolveError):
    """The equations do not determine a solution, or not to working precision."""

    cause = "ill_conditioned"


class UnobservableError(SolveError):
    """The readings determine no part of the network. `elements` are the blind buses."""

    cause = "unobservable"


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    """An error for a name that does not exist, with the nearest one that does."""
    nearest = difflib.get_close_matches(name.lower(), list(known), n=1, cutoff=0)
    hint = f"; the nearest is {nearest[0]!r}" if nearest else ""
    return InputError(f"unknown {what} {name!r}{hint}")


def listed(names: Sequence[str], most: int = 8) -> str:
    """Names for a message, cut short where there are many."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
