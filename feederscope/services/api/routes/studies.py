"""Studies of the latest estimate, or of any cycle of the history. They change nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Response
from pydantic import BaseModel, ConfigDict, Field

from feederscope.errors import InputError, SolveError
from feederscope.network.compiled.circuit import OperatingPoint
from feederscope.optimizer.common.limits import ResolvedLimits, Violation
from feederscope.optimizer.reconfiguration import SwitchingStudy
from feederscope.optimizer.reconfiguration.plans import table
from feederscope.optimizer.reconfiguration.study import Restoring, Switching
from feederscope.services.api import documents, pictures
from feederscope.services.api.feeder_cache import FeederCache, TheFeeder
from feederscope.services.api.replies import Time, as_json, blaming, refusal
from feederscope.services.studies import jobs, questions, what_if
from feederscope.services.studies.comparison import figures_of
from feederscope.services.studies.worker_process import UnavailableError

router = APIRouter(
    prefix="/feeders/{name}",
    tags=["studies"],
    responses={
        409: {"description": "There is no estimate to start from, or no valid answer."},
        429: {"description": "The study cannot be run now; ask again."},
    },
)

Name = Annotated[str, Field(max_length=500)]
Names = Annotated[list[Name], Field(max_length=100)]


class Start(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    time: Time | None = Field(default=None, description="A stored cycle, in place of the latest.")


class WhatIfRequest(Start, what_if.Scenario):
    pass


class ReconfigurationRequest(Start):
    max_operations: int | None = Field(default=None, ge=0, le=10_000)
    locked: Names = Field(default=[], description="Patterns of switches that must not move.")


class RestorationRequest(ReconfigurationRequest):
    faults: Names = Field(default=[], description="By default, just behind each outage's switch.")
    priorities: dict[Name, Annotated[float, Field(gt=0)]] = Field(default={}, max_length=100)
    cold_load: float = Field(default=1.0, ge=1, le=10)


class HarmonicsRequest(Start):
    bus: Name | None = Field(default=None, description="To scan; by default the most distorted.")
    max_order: int = Field(default=50, ge=2, le=50)


@router.post("/what-if", response_model=documents.WhatIf)
def suppose(cache: TheFeeder, request: WhatIfRequest) -> Response:
    """The load flow with other switch positions, taps or loads."""
    with _studying(cache, request.time) as (time, start):
        before = cache.studies.solve(start)
        try:
            point = what_if.supposed(before.point, request)
        except what_if.ChangeError as error:
            raise refusal(error, "body", "changes", error.number) from None
        after = cache.studies.solve(point, request.controls)
        broken = ResolvedLimits(after.circuit, cache.runtime.feeder.settings.limits).violations(
            after
        )
        figures = {"before": figures_of(before), "after": figures_of(after)}
        drawn = pictures.of_state(cache.diagram, after)
    return as_json({"time": time, **figures, "violations": table(Violation, broken), **drawn})


@router.post("/reconfiguration", response_model=documents.Study)
def reconfiguration(cache: TheFeeder, request: ReconfigurationRequest) -> Response:
    """The radial topology with the least losses, and the switching order that reaches it."""
    with _studying(cache, request.time) as (time, point), blaming("body", "locked"):
        plan = cache.studies.study(jobs.least_losses, point, study=_switching(cache, request))
    return as_json({"time": time, **plan})


@router.post("/restoration", response_model=documents.Study)
def restoration(cache: TheFeeder, request: RestorationRequest) -> Response:
    """The switching that isolates the faults and restores the most load."""
    restoring = Restoring(priorities=request.priorities, cold_load=request.cold_load)
    study = _switching(cache, request).model_copy(update={"restoration": restoring})
    given = [name for name in ("faults", "priorities", "locked") if getattr(request, name)]
    place = ("body", *given) if len(given) == 1 else ("body",)
    good = cache.runtime.latest_results.read().good
    findings = good.findings if good and not request.time else ()
    with _studying(cache, request.time) as (time, point), blaming(*place):
        plan = cache.studies.study(
            jobs.restoration, point, study=study, faults=request.faults, findings=findings
        )
    if plan is None:
        raise HTTPException(409, "that cycle shows no outage; name a fault to plan for")
    return as_json({"time": time, **plan})


@router.post("/harmonics", response_model=documents.Study)
def harmonics(cache: TheFeeder, request: HarmonicsRequest) -> Response:
    """Distortion against IEEE 519, with the spectrum and the impedance scan of one bus."""
    with _studying(cache, request.time) as (time, point), blaming("body", "bus"):
        given = request.model_dump(exclude={"time"})
        return as_json({"time": time, **cache.studies.study(jobs.harmonics, point, **given)})


@router.get("/resonance-warnings")
def resonances(cache: TheFeeder) -> list[documents.Resonance]:
    """Where the capacitor switching of the present advice would make a harmful resonance."""
    has_advice = cache.runtime.latest_results.read().advice is not None
    if not (has_advice and (points := cache.runtime.ask(questions.advised_points))):
        raise HTTPException(409, "there is no advice to check for resonance")
    with _place(cache):
        found = cache.studies.study(jobs.resonances, *points)
    return list(map(documents.Resonance.model_validate, found))


@router.get("/schedule")
def schedule(cache: TheFeeder) -> dict[str, Any]:
    """The latest rolling schedule: `time`, `failure`, `summary`, `schedule` and `steps`."""
    if (planner := cache.runtime.horizon) is None:
        raise HTTPException(404, f"{cache.runtime.name} has no [feeders.schedule]")
    if planner.latest is None:
        raise HTTPException(409, "the first schedule is not ready")
    return planner.latest.document()


def _switching(cache: FeederCache, request: ReconfigurationRequest) -> SwitchingStudy:
    """A switch that is tagged "do not operate" is locked."""
    switches, tags = cache.runtime.feeder.circuit.switches, cache.runtime.dispatcher.tags
    locked = [*request.locked, *(switch.name for switch in switches if switch.name in tags)]
    switching = Switching(max_operations=request.max_operations, locked=locked)
    return SwitchingStudy(limits=cache.runtime.feeder.settings.limits, switching=switching)


@contextmanager
def _place(cache: FeederCache) -> Iterator[None]:
    try:
        with cache.studies.place():
            yield
    except UnavailableError as error:
        raise HTTPException(429, str(error), {"Retry-After": "5"}) from None
    except SolveError as error:
        raise HTTPException(409, f"there is no valid answer: {error}") from None


@contextmanager
def _studying(
    cache: FeederCache, time: datetime | None
) -> Iterator[tuple[datetime, OperatingPoint]]:
    """A place among the running studies, with the time and the point of the cycle to start from."""
    with _place(cache):
        yield _recalled(cache, time) if time else _latest(cache)


def _latest(cache: FeederCache) -> tuple[datetime, OperatingPoint]:
    is_stale = cache.runtime.latest_results.read().stale
    if is_stale or not (start := cache.runtime.ask(questions.starting_point)):
        raise HTTPException(409, "there is no current estimate; give the time of an earlier cycle")
    _check_usable(start.is_consistent, is_blind=start.is_blind)
    return start.time, start.point


def _recalled(cache: FeederCache, time: datetime) -> tuple[datetime, OperatingPoint]:
    entry = cache.stored(time)
    if failure := entry.summary["failure"]:
        raise HTTPException(409, f"that cycle has no estimate: {failure['message']}")
    is_blind = any(each["kind"] == "unobservable" for each in entry.summary["findings"])
    _check_usable(entry.summary["figures"]["consistent"], is_blind=is_blind)
    try:
        return entry.time, cache.studies.recall(entry.tables)
    except InputError as error:
        raise HTTPException(409, f"that cycle does not fit the model: {error}") from None


def _check_usable(is_consistent: object, *, is_blind: bool) -> None:
    if is_blind:
        raise HTTPException(409, "that cycle's readings leave a part of the feeder unobservable")
    if not is_consistent:
        raise HTTPException(409, "that cycle's estimate is not fit to act on")
