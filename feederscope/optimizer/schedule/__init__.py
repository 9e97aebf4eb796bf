"""The day-ahead schedule: a multi-period OPF, confirmed step by step by the load flow."""

from feederscope.optimizer.schedule.day import Day, read_day
from feederscope.optimizer.schedule.hosting import Capacity, hosting_capacity
from feederscope.optimizer.schedule.result import Schedule
from feederscope.optimizer.schedule.scheduler import Scheduler
from feederscope.optimizer.schedule.study import Planning, ScheduleStudy

__all__ = [
    "Capacity",
    "Day",
    "Planning",
    "Schedule",
    "ScheduleStudy",
    "Scheduler",
    "hosting_capacity",
    "read_day",
]
