"""Switching plans: reconfiguration for the least losses, and restoration after a fault."""

from feederscope.optimizer.reconfiguration.isolation import Outage, outages
from feederscope.optimizer.reconfiguration.losses import reconfigure
from feederscope.optimizer.reconfiguration.plans import Plan, Reconfiguration, Restoration
from feederscope.optimizer.reconfiguration.restoration import propose_restoration, restore
from feederscope.optimizer.reconfiguration.study import SwitchingStudy

__all__ = [
    "Outage",
    "Plan",
    "Reconfiguration",
    "Restoration",
    "SwitchingStudy",
    "outages",
    "propose_restoration",
    "reconfigure",
    "restore",
]
