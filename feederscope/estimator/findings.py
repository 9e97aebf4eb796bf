"""Saying in words what an estimate found wrong, or could not decide."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from feederscope.errors import listed
from feederscope.estimator.bad_data.health import MeterHealth
from feederscope.estimator.bad_data.outcome import Outcome
from feederscope.estimator.bad_data.repairs import Mismatch, diagnose
from feederscope.estimator.measurements.screening import Verdict
from feederscope.estimator.topology.positions import Positions
from feederscope.estimator.topology.sections import Sections
from feederscope.estimator.topology.switching import Correction
from feederscope.network.model.nodes import BASE_KVA
from feederscope.numerics.arrays import Ints

_UNITS = {"v": "V", "i": "A", "p": "kW", "q": "kvar", "energy": "kWh"}


class Finding(NamedTuple):
    """Something that an estimate found wrong, or could not decide."""

    kind: str
    elements: tuple[str, ...]
    message: str

    def __str__(self) -> str:
        return self.message


def of_corrections(corrections: list[Correction], positions: Positions) -> Iterator[Finding]:
    for (element, quantity, value, phase), is_accepted, rivals in corrections:
        what = f"{element} phase {phase}" if phase else element
        state = f"at tap {value:g}" if quantity == "tap" else ("open", "closed")[int(value)]
        if not is_accepted:
            left_out = (
                f"the readings of {listed(rivals)} were left out, but" if rivals else "the readings"
            )
            message = f"{left_out} would fit {what} {state}"
            yield Finding("ambiguous_readings", (*rivals, element), message)
            continue
        is_reported = element in positions.reported
        kind = f"{'wrong' if is_reported else 'inferred'}_{quantity}"
        against = "against its report" if is_reported else "though nothing reports it"
        doubt = f"; a fault of {listed(rivals)} would fit them as well" if rivals else ""
        yield Finding(
            kind, (element, *rivals), f"the readings show {what} {state}, {against}{doubt}"
        )


def of_readings(
    outcome: Outcome, verdict: Ints, mismatches: Mapping[int, Mismatch], health: MeterHealth
) -> Iterator[Finding]:
    """`mismatches` has each reading that was compared with the estimate, by its place."""
    problem = outcome.problem
    channels, values = problem.readings.scan.channels, problem.readings.scan.value
    for k in np.flatnonzero(verdict == Verdict.IMPOSSIBLE.value).tolist():
        message = f"{channels[k]} reads {values[k]:.6g}, which is impossible; check its unit"
        yield Finding("impossible_reading", (channels[k].element,), message)
    rejected = {k: wrong for k, wrong in mismatches.items() if verdict[k] == Verdict.REJECTED}
    in_other_units = {
        problem.rows.channel[m]: fix for m, fix in problem.meters.unit_repairs.items()
    }
    for k, wrong in rejected.items():
        record = health.record(problem.readings.samples.meter[k])
        if k in in_other_units:
            kind, repair = "wrong_scale", in_other_units[k]
        else:
            kind, repair = diagnose(wrong, list(rejected.values()), record.is_frozen)
        unit = _UNITS.get(wrong.channel.quantity, "degrees")
        parts = [
            f"{wrong.channel} reads {wrong.value:.5g} {unit} against an estimate of "
            f"{wrong.estimate:.5g} {unit}",
            repair,
            "it is in quarantine" if record.is_quarantined else "",
        ]
        yield Finding(kind, (wrong.channel.element,), "; ".join(filter(None, parts)))
    for group in ([meter, *alike] for meter, alike in problem.rejected.items() if alike):
        members = [channels[k] for k in problem.rows.channel[group]]
        message = f"one of {listed(list(map(str, members)))} is wrong; the data cannot say which"
        yield Finding("ambiguous_readings", tuple(c.element for c in members), message)


def of_assumptions(outcome: Outcome) -> Iterator[Finding]:
    problem, rows = outcome.problem, outcome.problem.rows
    if not (problem.verdict == Verdict.USED.value).any():
        yield Finding("no_readings", (), "no analogue reading is usable: this is the model alone")
    witnesses = [
        fault.witness
        for fault in problem.faults
        if rows.pseudo.start <= fault.rows[0] < rows.pseudo.stop
        and not problem.is_metered[fault.rows[0] - rows.pseudo.start]
    ]
    if names := tuple(sorted({rows.element[meter] for meter in witnesses})):
        message = f"{listed(names)} disagree with the expected loads, and no meter with them"
        yield Finding("model_gave_way", names, f"the readings of {message}: they were believed")
    regulators = problem.hachtel.circuit.regulators
    if undecided := [regulators[k].name for k, tap in outcome.taps.items() if not tap.is_decided]:
        message = f"the readings cannot decide the tap of {listed(undecided)}"
        yield Finding("undecided_tap", tuple(undecided), message)


def of_parameters(outcome: Outcome) -> Iterator[Finding]:
    """One finding for each kind of parameter that is clearly and materially off the model."""
    problem, values = outcome.problem, outcome.parameters
    parameters, rows = problem.parameters, problem.rows.priors
    if not outcome.factors:
        return
    prior, g = outcome.targets.variance[rows], outcome.uncertainty.multiplier_variance()[rows]
    is_clear = values**2 > _CLEAR_SIGMAS**2 * prior * (1 - prior * g)
    for kind, (finding, least, words) in _OF_PARAMETERS.items():
        k = parameters.of_kind(kind)
        k = k[is_clear[k] & (np.abs(values[k]) > least * parameters.scale[k])]
        largest = {parameters.element[j]: values[j] for j in k[np.argsort(np.abs(values[k]))]}
        names = sorted(largest, key=lambda name: -abs(largest[name]))
        if names:
            sentences = [words(name, largest[name]) for name in names]
            yield Finding(finding, tuple(names), listed(sentences, 4))


def _share(value: float) -> str:
    return (
        f"{100 * abs(np.expm1(value)):.{int(abs(value) < 0.1)}f} % {'high' if value > 0 else 'low'}"
    )


_CLEAR_SIGMAS = 4.0
_OF_PARAMETERS: dict[str, tuple[str, float, Callable[[str, float], str]]] = {
    "ratio": (
        "wrong_ratio",
        0.012,
        lambda name, value: f"the ratio of {name} looks {_share(value)}",
    ),
    "impedance": (
        "wrong_impedance",
        0.4,
        lambda name, value: f"the impedance of {name} looks {_share(value)}",
    ),
    "lateral_phase": (
        "wrong_phase",
        0.3,
        lambda name, value: f"the voltage behind {name} is {_share(-value)} for its recorded phase",
    ),
    "unrecorded_load": (
        "unrecorded_load",
        0.05,
        lambda name, value: (
            f"{name} feeds about {BASE_KVA * abs(value):.3g} kVA that no load explains"
        ),
    ),
    "negative_sequence": (
        "source_unbalance",
        0.005,
        lambda name, _: f"the supply at {name} is unbalanced",
    ),
}
"""For each kind of parameter: the kind of finding, the least error worth one, and its words."""


def of_directions(outcome: Outcome) -> Iterator[Finding]:
    if names := tuple(outcome.reversible):
        message = (
            f"only the size of the current in {listed(names)} is known; it may flow either way"
        )
        yield Finding("ambiguous_direction", names, message)


def of_silence(outcome: Outcome, health: MeterHealth, positions: Positions) -> Iterator[Finding]:
    """Two or more metered elements behind a closed switch, all silent while others are heard."""
    hachtel = outcome.problem.hachtel
    names, silent, heard = health.silence(outcome.problem.readings)
    if len(set(names)) < 2 or not heard.size:
        return
    sections = Sections(hachtel.circuit, hachtel.equations.topology, positions.switches.values())
    one_each = np.array(list(dict(zip(names, silent, strict=True)).values()))
    counts = zip(sections.count_behind(one_each), sections.count_behind(heard), strict=True)
    quiet = {
        name: n
        for name, (n, rest) in zip(sections.feeds, counts, strict=True)
        if n > 1 and not rest
    }
    for name in sections.outermost(list(quiet)):
        message = f"all {quiet[name]:.0f} metered elements behind {name} went silent"
        yield Finding("suspected_outage", (name,), f"suspected outage: {message}")
