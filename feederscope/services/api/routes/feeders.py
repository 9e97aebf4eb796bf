"""The feeders and their sources, as they are now."""

from collections import defaultdict
from typing import Annotated, get_args

from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse

from feederscope.services.api import documents, stream
from feederscope.services.api.context import FeederRuntime
from feederscope.services.api.feeder_cache import TheContext, TheFeeder
from feederscope.services.api.replies import Time, as_json
from feederscope.services.config.alarms import Severity

router = APIRouter(tags=["feeders"])


@router.get("/feeders")
def feeders(context: TheContext) -> list[documents.Feeder]:
    return [documents.Feeder.of(runtime.latest_results.read()) for runtime in context.runtimes]


@router.get("/overview")
def overview(context: TheContext) -> documents.Overview:
    """Every feeder and every alarm, each the worst first."""
    alarms = list(map(documents.Alarm.model_validate, context.alarms.current()))
    by_feeder = defaultdict[str, list[documents.Alarm]](list)
    for alarm in alarms:
        by_feeder[alarm.feeder].append(alarm)
    rows = [_summary(runtime, by_feeder[runtime.name]) for runtime in context.runtimes]
    rows.sort(key=_urgency, reverse=True)
    stop = context.inhibits.stop("")
    return documents.Overview.model_validate({"feeders": rows, "alarms": alarms, "stop": stop})


@router.get("/feeders/{name}/state")
def state(
    cache: TheFeeder, table: Annotated[list[documents.TableName] | None, Query()] = None
) -> documents.State:
    """The last estimate and its advice, with all tables or only those named by `table`."""
    names = table or get_args(documents.TableName)
    read = cache.status_with_branches if "branches" in names else cache.runtime.latest_results.read
    return documents.State.with_tables(read(), names)


@router.get("/feeders/{name}/network", response_model=documents.Network)
def network(cache: TheFeeder) -> Response:
    """The one-line diagram, the limits and the DERs' curves."""
    return as_json(cache.diagram.document)


@router.get("/feeders/{name}/picture", response_model=documents.Live | documents.Picture)
def picture(cache: TheFeeder, time: Time | None = None) -> Response:
    """The live picture, or that of the last cycle at or before `time`."""
    return as_json(cache.past(time) if time else cache.live())


@router.get(
    "/feeders/{name}/stream",
    response_class=StreamingResponse,
    responses={200: {"content": {"text/event-stream": {}}}},
)
async def live_stream(cache: TheFeeder) -> StreamingResponse:
    """The event `picture` holds the live picture, and each `changes` a list of what has changed.

    `[path, value]` sets a value, `[path]` deletes a key, and `[path, rows, values]` sets some
    entries of a list. A path is a list of keys.
    """
    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    return StreamingResponse(stream.events(cache), media_type="text/event-stream", headers=headers)


@router.get("/sources")
async def sources(context: TheContext) -> list[documents.Source]:
    return [documents.Source.of(link) for link in context.links]


def _summary(runtime: FeederRuntime, alarms: list[documents.Alarm]) -> documents.FeederSummary:
    """`alarms` are the feeder's own, the worst first."""
    active = [alarm for alarm in alarms if alarm.cleared is None]
    return documents.FeederSummary(
        **dict(documents.Feeder.of(runtime.latest_results.read())),
        severity=active[0].severity if active else None,
        active_alarms=len(active),
        unacknowledged_alarms=sum(alarm.acknowledged is None for alarm in alarms),
        control=documents.Control.of(runtime.dispatcher),
    )


def _urgency(row: documents.FeederSummary) -> tuple[float, ...]:
    """A feeder with no current estimate counts as critical, even before its alarm is raised."""
    rank = (None, *get_args(Severity)).index("critical" if row.stale else row.severity)
    dead_buses = 0 if row.stale else row.figures.get("dead_buses") or 0
    return rank, dead_buses, row.active_alarms, row.unacknowledged_alarms
