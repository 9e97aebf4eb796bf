"""The changes of status or tap that are worth estimating in full."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from feederscope.estimator.bad_data.outcome import Outcome
from feederscope.estimator.measurements.screening import Verdict
from feederscope.estimator.topology.positions import Positions
from feederscope.estimator.topology.sections import Sections
from feederscope.network.compiled import probes as kinds
from feederscope.network.compiled.circuit import OperatingPoint
from feederscope.network.compiled.topology import bus_edges
from feederscope.numerics.arrays import Bools, Ints
from feederscope.numerics.graphs import components

_MAX_OF_A_KIND = 6


class Change(NamedTuple):
    """A new status or tap."""

    element: str
    quantity: str
    value: float
    phase: str = ""

    def applied_to(self, point: OperatingPoint) -> OperatingPoint:
        if self.quantity == "tap":
            return point.with_tap(self.element, self.value)
        return point.with_status(self.element, bool(self.value), self.phase)


def candidates(outcome: Outcome, positions: Positions) -> dict[Change, float]:
    """Each change, with about the most by which it could lower the cost."""
    found = dict(_by_multipliers(outcome)) if outcome.problem.suspects else {}
    problem = outcome.problem
    if (problem.faults or problem.verdict.any()) and (doubted := _doubted(outcome)).any():
        found |= dict.fromkeys(_openings(outcome, doubted, positions), np.inf)
        found |= dict.fromkeys(_closings(outcome, doubted, positions), np.inf)
    return found


def transfers(outcome: Outcome, closing: Change, positions: Positions) -> list[Change]:
    """The openings that would break the loop which a closing makes, and so move a section."""
    problem = outcome.problem
    if closing.element not in positions.switches or not closing.value:
        return []
    sections = Sections(
        problem.hachtel.circuit, problem.hachtel.layout.topology, positions.switches.values()
    )
    in_loop = sections.in_loop_of(positions.switches[closing.element])
    in_loop.sort(key=lambda name: -problem.suspects.get(name, 0.0))
    return [Change(name, "status", 0.0) for name in in_loop[:_MAX_OF_A_KIND]]


def is_outage_shown(outcome: Outcome, point: OperatingPoint) -> bool:
    """False if these positions would de-energise a section that the readings do not show dead.

    An outage needs a reading of nothing. One reading of life refutes it, however old that is,
    unless something has switched since.
    """
    problem, samples = outcome.problem, outcome.problem.readings.samples
    meters, rows = problem.meters, problem.rows
    lost = (
        problem.hachtel.layout.topology.energized
        & ~point.circuit.equations(point).topology.energized
    )
    if not lost.any():
        return True
    is_behind = lost[rows.node]
    evidence = rows.channel[meters.is_nothing & (is_behind | (_doubted(outcome) & rows.is_flow))]
    if not evidence.size:
        return False
    switched_s = samples.jump_time_s[
        np.append(evidence, np.flatnonzero(problem.readings.probes.kind < 0))
    ].max()
    life = rows.channel[meters.is_lively & is_behind]
    return not (samples.value_time_s[life] >= switched_s).any()


def _doubted(outcome: Outcome) -> Bools:
    """The meters that were rejected, or that needed a fault to be believed."""
    problem = outcome.problem
    doubted: Bools = (problem.verdict == Verdict.REJECTED) | (problem.verdict == Verdict.AMBIGUOUS)
    doubted[[fault.witness for fault in problem.faults]] = True
    return doubted


def _by_multipliers(outcome: Outcome) -> Iterator[tuple[Change, float]]:
    point = outcome.problem.model
    circuit, suspects, errors = point.circuit, outcome.problem.suspects, outcome.problem.tap_errors
    ranked = sorted(suspects, key=suspects.__getitem__, reverse=True)
    is_open = {name: name not in errors and not point.status(name) for name in ranked}
    closings, others = (
        [name for name in ranked if is_open[name] == each] for each in (True, False)
    )
    for name in closings[:_MAX_OF_A_KIND] + others[:_MAX_OF_A_KIND]:
        if name in errors:
            tap = circuit.tap_of(name)
            position = np.clip(round(point.taps[tap] + errors[name]), *circuit.tap_range[tap])
            yield Change(name, "tap", float(position)), suspects[name]
        else:
            yield Change(name, "status", float(is_open[name])), suspects[name]


def _openings(outcome: Outcome, doubted: Bools, positions: Positions) -> Iterator[Change]:
    """Closed switches behind which more meters show nothing than show life."""
    problem, meters = outcome.problem, outcome.problem.meters
    circuit, node = problem.hachtel.circuit, problem.rows.node
    silent: Ints = node[doubted & meters.is_nothing]
    if not silent.size:
        return
    lively = node[meters.is_lively & (problem.verdict == Verdict.USED) & (meters.wandered < 0.1)]
    sections = Sections(circuit, problem.hachtel.layout.topology, positions.switches.values())
    phase_of, votes = circuit.numbering.phase_name, []
    for phase in ("", *sorted(set(phase_of[silent]))):
        for_it, against = (n[phase_of[n] == phase] if phase else n for n in (silent, lively))
        margins = sections.count_behind(for_it) - sections.count_behind(against)
        for name, margin, depth in zip(sections.feeds, margins, sections.depths(), strict=True):
            phases = phase_of[circuit.conductors.node[circuit.conductors.of(name, 0)]]
            if margin > 0 and (not phase or (len(phases) > 1 and phase in phases)):
                votes.append((margin, not phase, depth, Change(name, "status", 0.0, phase)))
    yield from (vote[-1] for vote in sorted(votes)[-_MAX_OF_A_KIND:])


def _closings(outcome: Outcome, doubted: Bools, positions: Positions) -> Iterator[Change]:
    """Open switches that carry a flow, or that border a dead section where meters show life."""
    problem = outcome.problem
    circuit, rows, point = problem.hachtel.circuit, problem.rows, problem.model
    nodes, energized = circuit.numbering, problem.hachtel.layout.topology.energized
    metered = set(rows.element[doubted & (problem.meters.kind != kinds.V)])
    lively = set()
    section = np.zeros(len(nodes.buses), np.int64)
    if problem.meters.shows_life.size:
        has_dead_node = np.bincount(nodes.bus, ~energized, len(nodes.buses)) > 0
        _, a, b = bus_edges(circuit, np.logical_and(*point.closed[circuit.links.contacts.T]))
        within = has_dead_node[a] & has_dead_node[b]
        section = components(a[within], b[within], len(nodes.buses))
        lively = set(section[nodes.bus[rows.node[problem.meters.shows_life]]])
    for name, switch in positions.switches.items():
        borders = not lively.isdisjoint(section[[nodes.bus_index[t.bus] for t in switch.terminals]])
        if (borders or name in metered) and not point.closed[circuit.contacts[name]].all():
            yield Change(name, "status", 1.0)
