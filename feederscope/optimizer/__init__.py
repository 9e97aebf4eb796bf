"""The corrective optimal power flow."""

from feederscope.optimizer.advice import Advice
from feederscope.optimizer.corrective import Optimizer
from feederscope.optimizer.levers import Action
from feederscope.optimizer.limits import Violation
from feederscope.optimizer.study import Controls, Limits, Study

__all__ = ["Action", "Advice", "Controls", "Limits", "Optimizer", "Study", "Violation"]
