"""How well a feeder's model fits, and its calibration. Nothing here changes the model."""

from datetime import timedelta

from fastapi import APIRouter, HTTPException, Response
from pydantic import BaseModel, ConfigDict, Field

from feederscope.services.api import documents
from feederscope.services.api.feeder_cache import TheFeeder
from feederscope.services.studies.worker_process import UnavailableError

router = APIRouter(prefix="/feeders/{name}", tags=["model"])


class CalibrationRequest(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    last_s: float = Field(default=86400, gt=0, le=1e8, description="How much of the recording.")


@router.get("/model-fit", responses={409: {"description": "There is no estimate."}})
def model_fit(cache: TheFeeder) -> documents.ModelFit:
    """How well the model fits the last estimate, and where its uncertainty comes from."""
    good = cache.runtime.latest_results.read().good
    if not (good and (fit := cache.model_fit.of(good))):
        raise HTTPException(409, "there is no estimate yet")
    return fit


@router.post("/calibration", status_code=202, responses={429: {"description": "One is under way."}})
def start_calibration(cache: TheFeeder, request: CalibrationRequest) -> documents.Calibration:
    """Begin to calibrate the model on the latest part of the recording."""
    try:
        run = cache.calibrator.start(timedelta(seconds=request.last_s))
    except UnavailableError as error:
        raise HTTPException(429, str(error), {"Retry-After": "5"}) from None
    return documents.Calibration.model_validate(run)


@router.get("/calibration")
def calibration(cache: TheFeeder) -> documents.Calibration | None:
    """The latest calibration since the daemon started or reloaded; null if there was none."""
    run = cache.calibrator.latest
    return documents.Calibration.model_validate(run) if run else None


@router.get(
    "/calibration/corrections",
    response_class=Response,
    responses={200: {"content": {"text/csv": {}}}, 409: {"description": "There are none to use."}},
)
def corrections(cache: TheFeeder) -> Response:
    """The corrections.csv of the latest calibration, if the scans kept back confirmed it."""
    run = cache.calibrator.latest
    if not (run and run.result):
        raise HTTPException(409, "no calibration has finished")
    if not run.result["is_confirmed"]:
        raise HTTPException(409, run.result["verdict"])
    headers = {"Content-Disposition": "attachment"}
    return Response(run.corrections_csv, media_type="text/csv", headers=headers)
