"""The dashboards. `feederscope grafana write deploy/grafana` renews the committed files."""

import json
from typing import Any

from grafana_foundation_sdk.builders.dashboard import Dashboard, DashboardLink, QueryVariable
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.dashboard import (
    DashboardLinkType,
    DynamicConfigValue,
    VariableRefresh,
    VariableSort,
)

from feederscope.adapters.grafana.panels import (
    SOURCE,
    Panel,
    grouped,
    latest,
    scatter,
    select,
    trend,
)

_TAG = "feederscope"
_KW, _KVAR = "kwatt", "kvoltampreact"
_MEASUREMENT_OF = {"feeder": "cycle", "mode": "cycle", "bus": "voltage"}


def dashboards() -> dict[str, dict[str, Any]]:
    """Each as Grafana's JSON model, by its short name."""
    return {
        "overview": _dashboard("overview", "Overview", _overview()),
        "voltages": _dashboard("voltages", "Voltage profile", _voltages(), "bus"),
        "ders": _dashboard("ders", "DERs", _ders()),
        "meters": _dashboard("meters", "Meter health", _meters()),
        "advice": _dashboard("advice", "Advice", _advice()),
        "alarms": _dashboard("alarms", "Alarms", _alarms()),
    }


def _overview() -> list[Panel]:
    last = _fields("ok consistent v_min_pu v_max_pu source_kw used rejected dead_buses")
    extremes = 'min("v_min_pu") AS "lowest", max("v_max_pu") AS "highest"'
    fit = _each("mean", "objective degrees_of_freedom")
    return [
        latest("Last cycle", select(last, "cycle"), rows=1).description(
            "Check the time: an old row means that the daemon is not reporting."
        ),
        trend("Voltage, pu", "none", select(extremes, "cycle")),
        trend("Power", _KW, select(_each("mean", "source_kw load_kw loss_kw"), "cycle")),
        trend("Fit of the estimate", "none", select(fit, "cycle")).description(
            "J stays near its degrees of freedom while the readings agree with the model."
        ),
        trend("Taps and capacitors", "none", select(_each("last", "value"), "control"), "element"),
    ]


def _voltages() -> list[Panel]:
    def banded(of: str) -> str:
        value, bar = f'{of}("v_pu")', f'2 * {of}("sigma_pu")'
        return f'{value} AS "v_pu", {value} - {bar} AS "low", {value} + {bar} AS "high"'

    def profile(phase: str) -> Panel:
        fields = f"{_each('last', 'distance')}, {banded('last')}"
        query = select(fields, "voltage", f"\"phase\" = '{phase}'")
        return scatter(f"Phase {phase}, pu, with two deviations", query, "bus", 8).description(
            "Against km from the source, or branches where the model has no lengths."
        )

    of_bus = select(banded("mean"), "voltage", '"bus" =~ /^$bus$/')
    dashed = [DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [4, 6]})]
    return [
        *map(profile, "abc"),
        trend("$bus, pu, with two deviations", "none", of_bus, "phase").override_by_regexp(
            ".* (low|high)$", dashed
        ),
        trend("Widest deviation, pu", "none", select(_each("max", "sigma_max_pu"), "cycle")),
    ]


def _ders() -> list[Panel]:
    now = _each("last", "p_kw curve_p_kw q_kvar curve_q_kvar v_pu")
    active, reactive = _each("mean", "p_kw curve_p_kw"), _each("mean", "q_kvar curve_q_kvar")
    return [
        grouped("Each DER, beside what its curves call for", select(now, "der"), "element"),
        trend("Active power", _KW, select(active, "der"), "element"),
        trend("Reactive power", _KVAR, select(reactive, "der"), "element"),
    ]


def _meters() -> list[Panel]:
    sources = _each("last", "readings used rejected missing age_s")
    rejected = f'count("value") AS "cycles", {_each("last", "value estimate normalized_residual")}'
    return [
        grouped("Sources", select(sources, "source"), "source"),
        trend("Left out", "none", select(_each("max", "rejected missing"), "source"), "source"),
        trend("Newest reading's age", "s", select(_each("max", "age_s"), "source"), "source"),
        grouped("Rejected meters", select(rejected, "rejected"), "element, quantity, phase"),
        latest("Findings", select(_fields("kind message"), "finding")),
    ]


def _advice() -> list[Panel]:
    violations = _fields("element quantity phase value limit")
    commands = select(_fields("kind message"), "event", '"kind" =~ /^(command|approval)$/')
    return [
        trend("Limits broken", "none", select(_each("max", "violations remaining"), "advice")),
        trend("Load to shed", _KW, select(_each("max", "curtailed_kw"), "advice")),
        latest("Violations", select(violations, "violation"), width=10),
        latest(
            "Actions", select(_fields("element quantity before after reason"), "action"), width=14
        ),
        latest("Approvals and commands", commands),
    ]


def _alarms() -> list[Panel]:
    raised = select('count("state") AS "raised"', "alarm", "\"state\" = 'raised'")
    last = select(_each("last", "state severity message"), "alarm")
    return [
        grouped("Each alarm's last change in this time", last, "kind, element"),
        trend("Alarms raised", "none", raised, "kind", 24).point_size(8),
        latest("Events", select(_fields("kind severity message"), "event")),
    ]


def _fields(names: str) -> str:
    return ", ".join(f'"{name}"' for name in names.split())


def _each(function: str, names: str) -> str:
    return ", ".join(f'{function}("{name}") AS "{name}"' for name in names.split())


def _variable(tag: str) -> QueryVariable:
    where = "" if tag == "feeder" else ' WHERE "feeder" =~ /^$feeder$/'
    query = f'SHOW TAG VALUES FROM "{_MEASUREMENT_OF[tag]}" WITH KEY = "{tag}"{where}'
    variable = QueryVariable(tag).label(tag.capitalize()).datasource(SOURCE).query(query)
    return variable.refresh(VariableRefresh.ON_DASHBOARD_LOAD).sort(VariableSort.ALPHABETICAL_ASC)


def _dashboard(name: str, title: str, panels: list[Panel], *variables: str) -> dict[str, Any]:
    others = DashboardLink("feederscope").type(DashboardLinkType.DASHBOARDS).tags([_TAG])
    board = Dashboard(f"feederscope: {title}").uid(f"feederscope-{name}").tags([_TAG])
    board.refresh("10s").time("now-30m", "now").link(others.include_vars(True).keep_time(True))
    for tag in ("feeder", "mode", *variables):
        board.with_variable(_variable(tag))
    for number, panel in enumerate(panels, 1):
        board.with_panel(panel.id(number))
    model: dict[str, Any] = json.loads(JSONEncoder().encode(board.build()))
    return model
