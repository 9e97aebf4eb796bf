"""An operator's routes, on a daemon of two feeders that commands a real Modbus device."""

from types import SimpleNamespace

import httpx
import pytest

from feederscope.services.api.documents import Control, Overview
from feederscope.services.config.loader import load_site
from feederscope.services.daemon.daemon import Daemon
from testbed.servers import HOST, PATIENCE_S, free_port, modbus_server, until
from tests.services.control.test_dispatch import write_commanded_site
from tests.services.daemon.test_daemon import publish
from tests.services.sites import true_values

KIM = "kim-0123456789abcdef"
MORE = """
[alarms]
delay_s = 0

[[feeders]]
name = "calm"
network = "feeder.dss"
ders = "ders.csv"
points = "points.csv"
limits.v_min_pu = 0.9
"""


def write_two_feeders(folder, broker_port, device_port):
    """`north` is in approve mode. `calm` reads the same meters, with limits that they meet."""
    source = f'[sources.rtu]\nprotocol = "modbus"\nhost = "{HOST}"\nport = {device_port}\n'
    row = {"source": "rtu", "address": "holding:0", "type": "uint16", "scale": 0.001, "min": 0}
    path = write_commanded_site(folder, source, row, "approve", broker_port, MORE)
    (folder / "kim").write_text(KIM)
    text = path.read_text().replace("local_operator = true", 'operators.kim = { file = "kim" }')
    path.write_text(text.replace("controls =", "max_age_s = 1000\ncontrols ="))
    return path


@pytest.fixture
async def room(tmp_path, mosquitto):
    path = write_two_feeders(tmp_path, mosquitto.port, port := free_port())
    site = load_site(path)
    values = true_values(site.feeders[0], load_scale=1.5, controls=False)[1]
    await publish(mosquitto.port, tmp_path.name, values)
    async with modbus_server(port, {1: {0: [1000]}}) as device, Daemon(site) as daemon:
        url = f"{daemon.url}/api/v1"
        options = {"timeout": PATIENCE_S, "headers": {"Authorization": f"Bearer {KIM}"}}
        async with httpx.AsyncClient(base_url=url, trust_env=False, **options) as http:
            dispatcher = daemon.context.runtime("north").dispatcher
            await until(lambda: dispatcher.pending() and not dispatcher.blocked)
            yield SimpleNamespace(
                http=http, daemon=daemon, dispatcher=dispatcher, device=device, path=path
            )


async def approve(room):
    body = {"proposal": room.dispatcher.pending().id}
    return await room.http.post("feeders/north/approve", json=body)


async def test_stop_approve_and_release_are_recorded_under_the_operators_name(room):
    http, dispatcher = room.http, room.dispatcher
    assert (await http.post("stop")).json()["by"] == f"kim at {HOST}"
    refused = await approve(room)
    assert (refused.status_code, "stopped by kim" in refused.text) == (409, True)
    assert (await http.post("feeders/north/resume")).status_code == 409
    assert (await http.post("resume")).status_code == 204
    assert (await approve(room)).status_code == 202
    await until(lambda: dispatcher.orders)
    (active,) = Control(**(await http.get("feeders/north/control")).json()).set_points
    (raw,) = await room.device.async_getValues(1, 3, 0, 1)
    assert (active.element, active.value) == ("load.end", pytest.approx(raw / 1000))
    assert raw < 900

    assert (await http.post("feeders/calm/release-all")).status_code == 409
    assert (await http.post("release-all", json={"note": "handover"})).status_code == 202
    await until(lambda: dispatcher.commands()[0].is_release and not dispatcher.orders)
    assert await room.device.async_getValues(1, 3, 0, 1) == [1000]
    commands = (await http.get("feeders/north/commands")).json()
    assert [each["by"] for each in commands] == [f"kim at {HOST}"] * 2
    events = (await http.get("events")).json()
    named = {each["kind"] for each in events if "by kim" in each["message"]}
    assert named == {"stop", "approval", "command"}


async def test_a_tag_is_checked_outlasts_a_reload_and_locks_a_switch_in_studies(room):
    http, tags = room.http, "feeders/north/tags"
    unknown = await http.post(tags, json={"element": "load.ned"})
    assert (unknown.status_code, "load.end" in unknown.text) == (422, True)
    for element in ("Load.End", "line.sw"):
        await http.post(tags, json={"element": element, "note": "crew\nat work"})
    latest_results = room.daemon.context.runtime("north").latest_results
    await until(
        lambda: (
            not latest_results.read().advice.figures["actions"] and not room.dispatcher.pending()
        )
    )
    plan = await http.post("feeders/north/restoration", json={"faults": ["line.tail"]})
    assert "load.mid" in plan.json()["summary"]["dark_loads"]  # line.sw would have spared it

    await room.daemon.reload(load_site(room.path))
    left = Control(**(await http.delete(tags, params={"element": "LINE.sw"})).json())
    assert [(tag.element, tag.note) for tag in left.tags] == [("load.end", "crew at work")]
    assert (await http.delete(tags, params={"element": "line.sw"})).status_code == 404


async def test_only_an_operator_may_stop_release_resume_or_tag(room):
    room.http.headers = {}
    routes = [
        f"{at}{to}" for at in ("", "feeders/north/") for to in ("stop", "release-all", "resume")
    ]
    replies = [await room.http.post(route) for route in routes]
    replies.append(await room.http.post("feeders/north/tags", json={"element": "line.sw"}))
    replies.append(await room.http.delete("feeders/north/tags?element=line.sw"))
    assert {reply.status_code for reply in replies} == {401}


async def test_the_overview_puts_the_worst_feeder_first(room):
    context = room.daemon.context
    context.runtimes = context.runtimes[::-1]
    await until(
        lambda: [each.kind for each in context.alarms.current() if each.active] == ["overload"]
    )
    overview = Overview(**(await room.http.get("overview")).json())
    rows = [(each.name, each.severity, each.active_alarms) for each in overview.feeders]
    assert rows == [("north", "critical", 1), ("calm", None, 0)]
    assert (overview.alarms[0].feeder, overview.alarms[0].kind) == ("north", "overload")
