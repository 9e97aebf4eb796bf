"""The hours that a script's own `Solve` commands would cover."""

from functools import cached_property

from . import engine, vocabulary
from .syntax import Parameter

OPTIONS = ("mode", "hour", "sec", "time", "number", "stepsize", "h")


class Clock:
    """A spare engine keeps the time, so that the circuit itself stays a snapshot."""

    def __init__(self) -> None:
        self.solved: tuple[float, float] | None = None
        """The first and the last hour of the latest solution, unless it is a snapshot."""
        self._follows_shapes = False

    @cached_property
    def _engine(self) -> engine.Spare:
        return engine.Spare()

    def clear(self) -> None:
        self.solved, self._follows_shapes = None, False

    def set(self, option: Parameter) -> None:
        if option.name == "mode":
            self._follows_shapes = vocabulary.shape_kind(option.value.lower()) is not None
        if self._follows_shapes:
            self._engine.run(f"set {option}")

    def solve(self) -> None:
        self.solved = None
        if self._follows_shapes:
            hour, step_h, steps = self._engine.time()
            self.solved = (hour + step_h, hour + steps * step_h)
            self._engine.set_hour(self.solved[1])
