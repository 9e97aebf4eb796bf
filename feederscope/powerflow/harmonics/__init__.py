"""Harmonic penetration, screening against IEEE 519, and resonances, from any solved state."""

from feederscope.powerflow.harmonics.couplings import Coupling
from feederscope.powerflow.harmonics.penetration import Harmonics, solve_harmonics
from feederscope.powerflow.harmonics.scan import ImpedanceScan, scan_impedance
from feederscope.powerflow.harmonics.switching import ResonanceWarning, resonance_warnings

__all__ = [
    "Coupling",
    "Harmonics",
    "ImpedanceScan",
    "ResonanceWarning",
    "resonance_warnings",
    "scan_impedance",
    "solve_harmonics",
]
