"""What may be sent, and when. The daemon's parts are turned by hand, and a Modbus device obeys."""

import asyncio
import time
from contextlib import asynccontextmanager, closing
from dataclasses import replace

import numpy as np
import pytest

from feederscope.errors import InputError
from feederscope.estimator.findings import Finding
from feederscope.services.config.loader import load_site
from feederscope.services.control.dispatcher import Dispatcher
from feederscope.services.control.inhibits import Inhibits
from feederscope.services.control.interlocks import objection
from feederscope.services.control.sender import RefusedError
from feederscope.services.cycle.feeder_status import LatestResults, Status
from feederscope.services.storage.event_log import Journal
from testbed.servers import HOST, free_port, modbus_server, until
from tests.services.control.rig import proposer_of, review
from tests.services.sites import METERS, START, Bench, true_values, write_site

SWITCH, OWN_METER = (
    METERS.index(("line.sw", "status", "")),
    METERS.index(("load.end", "p", "total")),
)


def now():
    return time.time() - START.timestamp()


def write_commanded_site(folder, source, row, mode, port=1883, more=""):
    """The small feeder, with the `scale` of its flexible load writable."""
    path = write_site(folder, port, source + more)
    waits = "delay_s = 0, settle_s = 0, max_age_s = 1000, release_after_s = 1000"
    control = f'dispatch = {{ mode = "{mode}", {waits} }}\n'
    text = path.read_text().replace("controls =", f"{control}controls =")
    path.write_text(text.replace("[http]", "[http]\nlocal_operator = true"))
    header, *rows = (folder / "points.csv").read_text().splitlines()
    row = {"element": "load.end", "quantity": "scale", "writable": "yes", "max": 1} | row
    added = [name for name in row if name not in header.split(",")]
    names = [*header.split(","), *added]
    lines = [",".join(names), *(each + "," * len(added) for each in rows)]
    lines.append(",".join(str(row.get(name, "")) for name in names))
    (folder / "points.csv").write_text("\n".join(lines))
    return path


class Room:
    def __init__(self, site, journal):
        (self.feeder,), self.journal = site.feeders, journal
        self.bench, self.latest_results = Bench(self.feeder), LatestResults("north", 1000)
        self._proposer = proposer_of(self.feeder)
        self.dispatcher = Dispatcher(
            self.feeder, site.config, self.latest_results, journal, Inhibits(journal)
        )

    def cycle(self, load_scale=1.5, without=()):
        values = dict(enumerate(true_values(self.feeder, load_scale=load_scale, controls=False)[1]))
        result = self.bench.step(now(), {k: v for k, v in values.items() if k not in without})
        self.latest_results.write(result)
        self.latest_results.write(
            self.bench.adviser.advise(result, None, self.dispatcher.commandable())
        )
        review(self.dispatcher, self._proposer, self.latest_results)
        return self.dispatcher.pending()

    async def done(self):
        await until(lambda: self.dispatcher.blocked != "commands are under way")
        return self.dispatcher.commands()


@asynccontextmanager
async def control_room(folder, mode, port, keys="", **limits):
    source = f'[sources.rtu]\nprotocol = "modbus"\nhost = "{HOST}"\nport = {port}\n{keys}\n'
    row = {"source": "rtu", "address": "holding:0", "type": "uint16", "scale": 0.001, "min": 0}
    site = load_site(write_commanded_site(folder, source, row | limits, mode))
    with closing(Journal(site.config.journal)) as journal:
        room = Room(site, journal)
        running = asyncio.create_task(room.dispatcher.run())
        try:
            await room.done()
            room.cycle()
            yield room
        finally:
            while running.cancel():
                await asyncio.wait([running], timeout=1)


@pytest.fixture
async def device():
    async with modbus_server(port := free_port(), {1: {0: [1000]}}) as server:

        async def held():
            return (await server.async_getValues(1, 3, 0, 1))[0] / 1000

        held.port = port
        yield held


async def test_advice_mode_takes_no_approval(tmp_path, device):
    async with control_room(tmp_path, "advice", device.port) as room:
        with pytest.raises(RefusedError, match="advice mode"):
            room.dispatcher.approve(room.cycle().id)
    assert await device() == 1


async def test_an_approval_is_sent_once_and_not_again_for_a_slow_meter(tmp_path, device):
    async with control_room(tmp_path, "approve", device.port) as room:
        proposal, dispatcher = room.cycle(), room.dispatcher
        with pytest.raises(RefusedError, match="no longer pending"):
            dispatcher.approve("an earlier one")
        dispatcher.approve(proposal.id, "kim")
        with pytest.raises(RefusedError, match="no longer pending"):
            dispatcher.approve(proposal.id)
        (command,) = await room.done()
        assert (command.state, command.by) == ("confirmed", "kim")
        assert await device() == pytest.approx(proposal.steps[0].after, abs=1e-3)
        assert [event.kind for event in room.journal.events()] == ["command", "approval"]

        assert room.cycle(without=[OWN_METER]) is None
        assert "new readings of load.end" in dispatcher.blocked
        (further,) = room.cycle().steps
        assert further.before == pytest.approx(command.value, 1e-3)
        # The line still carries 45.4 A. The cut brings it under its 35 A, by the error bars.
        assert 28 < 45.4 * further.after / further.before < 35


async def test_the_range_and_the_rate_limit_hold_across_a_restart(tmp_path, device):
    limits = {"min": 0.85, "max_step": 0.1, "min_interval_s": 1000}
    async with control_room(tmp_path, "approve", device.port, **limits) as room:
        room.dispatcher.approve(room.cycle().id)
        await room.done()
    async with control_room(tmp_path, "approve", device.port, **limits) as room:
        proposal = room.cycle()
        assert (proposal.steps[0].before, proposal.steps[0].after) == (0.9, 0.85)
        with pytest.raises(RefusedError, match="rate limit"):
            room.dispatcher.approve(proposal.id)
    assert await device() == 0.9


async def test_a_device_that_is_down_fails_its_command_and_is_left_alone(tmp_path):
    async with control_room(tmp_path, "approve", free_port()) as room:
        room.dispatcher.approve(room.cycle().id)
        (command,) = await room.done()
        assert (command.state, room.dispatcher.orders) == ("failed", {})
        assert [each.kind for each in room.dispatcher.conditions()] == ["command_failed"]
        assert room.cycle() is None
        assert not room.latest_results.read().advice.advice.feasible


async def test_a_register_that_shows_another_value_leaves_a_set_point_at_that_value(tmp_path):
    async with (
        modbus_server(port := free_port(), {1: {0: [1000, 900]}}),
        control_room(tmp_path, "approve", port, "timeout_s = 0.5", readback="holding:1") as room,
    ):
        room.dispatcher.approve(room.cycle().id)
        (command,) = await room.done()
    assert (command.state, command.detail) == ("failed", "the device holds 0.9")
    assert [each.value for each in room.dispatcher.orders.values()] == [0.9]


async def test_a_command_that_cannot_be_logged_is_not_sent(tmp_path, device):
    async with control_room(tmp_path, "approve", device.port) as room:
        proposal = room.cycle()
        with room.journal.transaction() as database:
            database.execute("PRAGMA query_only = ON")
        room.dispatcher.approve(proposal.id)
        assert not await room.done()
    assert await device() == 1


async def test_a_proposal_from_before_a_doubtful_cycle_is_refused(tmp_path, device):
    async with control_room(tmp_path, "approve", device.port) as room:
        proposal, good = room.cycle(), room.latest_results.read().last
        doubtful = replace(good, figures={**good.figures, "consistent": False})
        for cycle, reason in ((doubtful, "not fit to act on"), (good, "being checked")):
            room.latest_results.write(cycle)
            with pytest.raises(RefusedError, match=reason):
                room.dispatcher.approve(proposal.id)
        assert room.cycle().id == proposal.id
        assert room.dispatcher.blocked is None


def test_each_interlock(feeder):
    def reason(cycle, stale=False):
        status = Status("north", 1, cycle, cycle, stale=stale)
        return objection(feeder.circuit, status, 500, time.time())

    def with_column(name, rows, value):
        column = np.array(good.readings[name], object)
        column[rows] = value
        return replace(good, tables={"readings": {**good.readings, name: column.tolist()}})

    _, values = true_values(feeder)
    good, lying = Bench(feeder).step(now(), values), values.copy()
    lying[SWITCH] = 0
    assert reason(good) is None
    assert "stale" in reason(good, stale=True)
    assert "stale" in reason(Bench(feeder).step(now() - 600, values))
    assert "no estimate" in reason(Bench(feeder).step(now()))
    assert "in doubt: the readings show line.sw closed" in reason(Bench(feeder).step(now(), lying))
    assert "no usable status of line.sw" in reason(with_column("verdict", SWITCH, "expired"))
    assert "more than 500 s old" in reason(with_column("age_s", slice(None), 600.0))
    assert "just moved" in reason(replace(good, switched=((feeder.points[SWITCH].channel, 1.0),)))
    assert "nothing has come yet from rtu" in reason(replace(good, unheard=("rtu",)))
    for element, is_doubt in (("line.sw", True), ("load.mid", False)):
        either = Finding("ambiguous_readings", ("bus.end", element), "one of two")
        assert bool(reason(replace(good, findings=(either,)))) == is_doubt
    assert "dark" in reason(replace(good, findings=(Finding("suspected_outage", (), "dark"),)))


def test_a_mode_that_cannot_work_is_refused(tmp_path):
    path = write_site(tmp_path)
    text = path.read_text()
    for mode, cause in (("approve", "operator_token"), ("automatic", "needs writable points")):
        path.write_text(text.replace("controls =", f'control.mode = "{mode}"\ncontrols ='))
        with pytest.raises(InputError, match=cause):
            load_site(path)


def test_the_dispatch_table_is_also_read_under_its_earlier_name(tmp_path):
    path = write_site(tmp_path)
    text = path.read_text()

    def settings(keys):
        path.write_text(text.replace("controls =", f"{keys}\ncontrols ="))
        return load_site(path).feeders[0].settings.dispatch

    assert settings("control.retry_s = 7").retry_s == settings("dispatch.retry_s = 7").retry_s == 7
    with pytest.raises(InputError, match=r"feeders\[1\]\.control\.retry_s: "):
        settings("control.retry_s = -1")
    with pytest.raises(InputError, match="give only dispatch"):
        settings("control.retry_s = 7\ndispatch.retry_s = 8")
