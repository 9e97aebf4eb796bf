"""The samples that have come since the last round of cycles."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from feederscope.services.acquisition.latest_values import signals_of
from feederscope.services.acquisition.samples import SAMPLE, Samples
from feederscope.services.config.point_list import Point


class Inbox:
    """It holds each sample once, however many feeders use it. Only the event loop touches it."""

    def __init__(self, point_lists: Sequence[Sequence[Point]]) -> None:
        self.rows: list[tuple[float, ...]] = []
        """The fields of `SAMPLE`, with the `numbers` of the signals."""
        self.points: dict[str, list[Point]] = {}
        """By source."""
        self.numbers: dict[str, dict[str, int]] = {}
        """Each signal's number, by source and key."""
        for point in (point for points in point_lists for point in points):
            self.points.setdefault(point.source, []).append(point)
        number_of: dict[tuple[str, str], int] = {}
        uses = []
        for feeder, points in enumerate(point_lists):
            for index, (source, key) in enumerate(signals_of(points)):
                number = number_of.setdefault((source, key), len(number_of))
                self.numbers.setdefault(source, {})[key] = number
                uses.append((number, feeder, index))
        signal, feeder_of_use, self._index = np.array(sorted(uses)).T
        # Small integers are sorted in linear time.
        self._feeder = feeder_of_use.astype(np.min_scalar_type(len(point_lists)))
        self._feeders = len(point_lists)
        self._uses = np.bincount(signal)
        self._first_use = np.cumsum(self._uses) - self._uses

    def empty(self) -> list[Samples]:
        """Each feeder's samples in their order of arrival, with indices into its own signals."""
        rows, self.rows = self.rows, []
        samples = np.array(rows, SAMPLE)
        uses = self._uses[samples["signal"]]
        row = np.repeat(np.arange(len(samples)), uses)
        to_use = self._first_use[samples["signal"]] - (np.cumsum(uses) - uses)
        use = np.arange(len(row)) + to_use[row]
        feeder = self._feeder[use]
        order = np.argsort(feeder, kind="stable")
        dealt = samples.take(row[order])
        dealt["signal"] = self._index[use[order]]
        ends = np.cumsum(np.bincount(feeder, minlength=self._feeders)).tolist()
        return [dealt[start:stop] for start, stop in pairwise([0, *ends])]
