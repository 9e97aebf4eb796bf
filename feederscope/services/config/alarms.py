"""The kinds of alarm, and the `[alarms]` table."""

from typing import Literal, TypeAlias

from pydantic import Field, field_validator

from feederscope.adapters.settings import Settings
from feederscope.errors import unknown

Severity: TypeAlias = Literal["info", "warning", "critical"]

_KINDS: dict[Severity, str] = {
    "critical": "low_voltage high_voltage overload dead_section no_estimate command_failed "
    "worker_failed",
    "warning": "limit inconsistent bad_meter ambiguous_readings wrong_status wrong_tap "
    "suspected_outage der_off_curve no_load_flow no_schedule source_down source_silent "
    "spool storage slow_cycles unobservable",
    "info": "inferred_status inferred_tap undecided_tap ambiguous_direction model_gave_way "
    "wrong_ratio wrong_impedance wrong_phase unrecorded_load source_unbalance",
}
SEVERITIES = {kind: severity for severity, kinds in _KINDS.items() for kind in kinds.split()}


class AlarmSettings(Settings):
    delay_s: float = Field(default=3.0, ge=0)
    """How long a condition must last to raise its alarm, and be gone to clear it."""
    dead_band_pu: float = Field(default=0.002, ge=0, le=0.1)
    dead_band_pct: float = Field(default=2.0, ge=0, le=50)
    """How far inside its limit a voltage, or a flow, must come back."""
    severity: dict[str, Severity] = Field(default_factory=dict)

    @field_validator("severity")
    @classmethod
    def _known_kinds(cls, severity: dict[str, Severity]) -> dict[str, Severity]:
        for kind in severity.keys() - SEVERITIES.keys():
            raise ValueError(str(unknown("kind of alarm", kind, SEVERITIES)))
        return severity
