"""The routes. Those that build large replies are plain functions, run off the event loop."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated, get_args

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Response
from fastapi.responses import HTMLResponse, JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from feederscope.errors import unknown
from feederscope.services.desk import Desk
from feederscope.services.http import documents
from feederscope.services.http.page import POLICY, render


def create_app(desk: Desk, routers: Sequence[APIRouter] = ()) -> FastAPI:
    guarded = [Depends(desk.guard.reader)]
    # FastAPI's documentation pages load their scripts from a CDN.
    app = FastAPI(
        title="feederscope", version=version("feederscope"), docs_url=None, redoc_url=None
    )
    app.include_router(_version_1(desk), prefix="/api/v1", dependencies=guarded)
    for router in routers:
        app.include_router(router)

    @app.get("/", response_class=HTMLResponse, dependencies=guarded)
    def status_page() -> HTMLResponse:
        page = render([each.board.read() for each in desk.stations], desk.links)
        return HTMLResponse(page, headers={"Content-Security-Policy": POLICY})

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        """The process is alive."""
        return {"status": "ok"}

    @app.get("/readyz", responses={503: {"description": "No feeder has a current estimate."}})
    async def readiness() -> JSONResponse:
        """At least one feeder has a current estimate. `stale` lists those that have none."""
        stale = [each.name for each in desk.stations if each.board.read().stale]
        ready = len(stale) < len(desk.stations)
        return JSONResponse({"ready": ready, "stale": stale}, 200 if ready else 503)

    @app.get("/metrics", response_class=Response, dependencies=guarded)
    def prometheus_metrics() -> Response:
        return Response(generate_latest(desk.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    return app


def _version_1(desk: Desk) -> APIRouter:
    router = APIRouter()

    @router.get("/feeders")
    def feeders() -> list[documents.Feeder]:
        return [documents.Feeder.of(each.board.read()) for each in desk.stations]

    @router.get("/feeders/{name}/state", responses={404: {"description": "No such feeder."}})
    def state(
        name: str, table: Annotated[list[documents.TableName] | None, Query()] = None
    ) -> documents.State:
        """The last estimate and its advice, with all tables or only those named by `table`."""
        by_name = {each.name.lower(): each.board for each in desk.stations}
        if name.lower() not in by_name:
            raise HTTPException(404, str(unknown("feeder", name, by_name)))
        status = by_name[name.lower()].read()
        return documents.State.with_tables(status, table or get_args(documents.TableName))

    @router.get("/sources")
    async def sources() -> list[documents.Source]:
        return [documents.Source.of(link) for link in desk.links]

    return router
