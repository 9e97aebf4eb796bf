"""An undated retained value, from the wire to the interlock."""

import time

import numpy as np
import pytest

from feederscope.services.acquisition.samples import SAMPLE
from feederscope.services.config.loader import load_site
from feederscope.services.control.interlocks import objection
from feederscope.services.cycle.feeder_status import LatestResults
from tests.services.sites import START, Bench, at, true_values, write_site


@pytest.mark.parametrize(
    ("retained", "cause"),
    [
        ((), None),
        (("p", "q", "v"), "there is no estimate"),
        (("status",), "line.sw is of unknown age"),
    ],
)
def test_nothing_is_commanded_on_an_undated_retained_value(tmp_path, retained, cause):
    config = write_site(tmp_path)
    header, *rows = (tmp_path / "points.csv").read_text().splitlines()
    rows = [row + (",inf" if ",status," in row else ",") for row in rows]
    (tmp_path / "points.csv").write_text("\n".join([f"{header},max_age_s", *rows]))
    site = load_site(config)
    (feeder,), decode = site.feeders, site.config.sources["meters"].decode
    bench, latest, now_s = Bench(feeder), LatestResults("north", 1000), time.time()

    for k, (point, value) in enumerate(zip(feeder.points, true_values(feeder)[1], strict=True)):
        payload = f'{{"{point.signal.field}": {value}}}'.encode()
        (sample,) = decode(payload, [point.signal], now_s, retained=point.channel[1] in retained)
        bench.latest.update(np.array([(k, sample.value, 0, *sample[3:])], SAMPLE))
    latest.write(bench.cycle.run(bench.latest.intake(at(now_s - START.timestamp()))))

    found = objection(feeder.circuit, latest.read(), 1000, now_s)
    assert cause in found if cause else found is None, found
