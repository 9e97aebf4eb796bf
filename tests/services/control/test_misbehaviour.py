"""Interlocks between steps, devices that disobey, and the operator's stops and tags."""

import asyncio
from contextlib import suppress
from dataclasses import replace

import pytest

from feederscope.errors import InputError
from feederscope.estimator.findings import Finding
from feederscope.services.control.proposals import Review
from feederscope.services.control.sender import MAX_LAG, RefusedError
from testbed.servers import until
from tests.services.control.rig import (
    CALM,
    DOUBTS,
    LOADS,
    OVERLOADED,
    RETRY_S,
    SAGGING,
    TAP,
    Rig,
    set_points,
    site_with_three_loads,
)
from tests.services.sites import at


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return site_with_three_loads(tmp_path_factory.mktemp("site"))


@pytest.fixture
def make(site, tmp_path):
    rigs = []

    def made(demand=OVERLOADED, site=site, **options):
        rigs.append(rig := Rig(site, tmp_path, **options))
        rig.demand = demand
        rig.cycle()
        return rig

    yield made
    for rig in rigs:
        rig.close()


def once(rig, moment, action):
    def at_moment(kind):
        if kind == moment:
            rig.at_moment = lambda _: None
            action()

    rig.at_moment = at_moment


def with_target(name, **changes):
    points = set_points(with_tap=name == TAP)
    return points | {name: replace(points[name], target=replace(points[name].target, **changes))}


def messages(rig):
    return "\n".join(event.message for event in rig.journal.events())


def test_with_nothing_amiss_every_step_is_sent_and_later_released(make):
    rig = make()
    rig.tick()
    assert [name for name, _ in rig.writes] == list(LOADS)
    assert 55 < rig.tail_amps() < 65
    rig.demand = CALM
    rig.tick(6)
    assert rig.changed() == rig.dispatcher.orders == {}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_an_interlock_after_one_step_holds_back_the_others(make, doubt):
    rig = make()
    once(rig, "written", lambda: rig.doubt(doubt))
    rig.tick()
    assert len(rig.writes) == len(rig.dispatcher.commands()) == 1
    assert "2 of 3 steps were not sent" in messages(rig)


def test_a_doubt_that_came_and_went_during_a_step_holds_back_the_others(make):
    rig = make()
    once(rig, "written", lambda: (rig.measure(), rig.doubt("inconsistent"), rig.measure()))
    rig.tick()
    assert len(rig.writes) == 1


def test_an_interlock_while_the_device_connects_cancels_the_command(make):
    rig = make()
    once(rig, "connect", lambda: rig.doubt("inconsistent"))
    rig.tick()
    (command,) = rig.dispatcher.commands()
    assert (rig.writes, command.state, list(rig.dispatcher.conditions())) == ([], "cancelled", [])
    assert "not fit to act on" in command.detail


@pytest.mark.parametrize("is_reported", [True, False])
def test_a_proposal_goes_on_past_its_own_tap_change(make, is_reported):
    def see_the_tap():
        good = rig.latest_results.read().good
        unreported = replace(good, findings=(Finding("wrong_tap", (TAP,), "it has moved"),))
        rig.measure() if is_reported else rig.latest_results.write(unreported)
        assert rig.latest_results.read().last.switched or not is_reported

    rig = make(SAGGING, points=set_points(with_tap=True))
    once(rig, "written", see_the_tap)
    rig.tick()
    assert [name for name, _ in rig.writes] == [TAP, *LOADS]


def test_a_tap_that_moved_by_itself_during_a_step_holds_back_the_others(make):
    def move():
        rig.devices[TAP].held = 1
        rig.measure()
        rig.measure()

    rig = make()
    once(rig, "written", move)
    rig.tick()
    assert len(rig.writes) == 1
    assert f"{TAP} moved meanwhile" in messages(rig)


@pytest.mark.parametrize("is_stopped", [False, True])
def test_a_pulsed_tap_changer_is_checked_before_each_pulse(make, is_stopped):
    def at_moment(kind):
        if kind == "written":
            rig.measure()
            if is_stopped:
                rig.inhibits.place("", "", "kim")

    points = with_target(TAP, is_pulsed=True)
    rig = make(SAGGING, points=points | {TAP: replace(points[TAP], release=None)})
    rig.devices[TAP].held, rig.at_moment = 0, at_moment
    wanted = rig.cycle().steps[0]
    rig.run(rig.dispatcher.dispatch())
    assert wanted.after >= 2
    reached = 1 if is_stopped else wanted.after
    assert rig.devices[TAP].held == rig.dispatcher.orders[wanted.channel].value == reached


def test_a_device_that_holds_another_value_is_done_without_and_then_released(make):
    rig = make()
    rig.devices["load.end"].fault = "clamps"
    rig.tick()
    assert {key.element: each.value for key, each in rig.dispatcher.orders.items()} == {
        "load.end": 0.9
    }
    rig.tick(2)
    assert rig.tail_amps() < 65
    rig.demand = CALM
    rig.restart()
    rig.tick(RETRY_S + 6)
    assert rig.changed() == rig.dispatcher.orders == {}


def test_a_write_that_takes_effect_late_is_found_and_released(make):
    rig = make()
    slow = rig.devices["load.end"]
    slow.fault = "lags"
    rig.tick()
    rig.demand = CALM
    rig.tick(2 * RETRY_S)
    assert (rig.dispatcher.commands()[0].state, rig.dispatcher.orders) == ("failed", {})
    slow.fault = None
    slow.catch_up()
    rig.tick()
    assert rig.dispatcher.commands()[0].detail == "it took effect late"
    rig.tick(4)
    assert rig.changed() == {}


def test_a_device_that_refuses_gets_no_release_and_is_not_read_for_ever(make):
    rig, moments = make(), []
    rig.devices["load.end"].fault = "refuses"
    rig.tick()
    rig.demand = CALM
    rig.tick(RETRY_S + 3)
    assert len(rig.writes) == 1
    rig.second += MAX_LAG.total_seconds()
    rig.tick()
    rig.at_moment = moments.append
    rig.tick()
    assert "read" not in moments


def test_a_hold_off_and_its_alarm_survive_a_restart(make):
    rig = make()
    rig.devices["load.end"].fault = "vanishes"
    rig.tick()
    rig.devices["load.end"].fault = None
    rig.restart()
    assert [each.element for each in rig.dispatcher.conditions()] == ["load.end"]
    rig.tick(RETRY_S - 1)
    assert rig.changed().keys() == {"load.pumps", "load.fleet"}
    rig.tick()
    assert not list(rig.dispatcher.conditions())


def test_a_set_point_that_lapses_is_renewed_until_it_is_found_to_have_lapsed(make):
    async def watch():
        running = asyncio.create_task(rig.dispatcher.run())
        await until(lambda: len(rig.writes) > 5)
        rig.devices["load.end"].held = 1
        await until(lambda: len(rig.dispatcher.orders) == 2)
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running

    rig = make(points=with_target("load.end", lapse_s=0.03))
    rig.tick()
    rig.run(watch())
    assert rig.devices["load.end"].held == 1
    assert len(rig.dispatcher.commands()) == 3


def test_a_stop_ends_the_proposal_under_way_and_outlasts_a_restart(make):
    rig = make()
    once(rig, "written", lambda: rig.inhibits.place("", "", "kim", "crew on site"))
    rig.tick(3)
    rig.restart()
    rig.tick(3)
    assert len(rig.writes) == 1
    assert rig.dispatcher.blocked == "all commands are stopped by kim (crew on site)"
    rig.inhibits.lift("", "", "kim")
    rig.tick()
    assert rig.tail_amps() < 65


def test_a_stop_holds_even_if_the_journal_cannot_keep_it(make):
    rig = make()
    with rig.journal.transaction() as database:
        database.execute("PRAGMA query_only = ON")
    for action in (rig.inhibits.place, rig.inhibits.lift):
        with pytest.raises(InputError, match="cannot be written"):
            action("north", "", "kim")
        assert "stopped by kim" in rig.dispatcher.blocked


def test_a_tag_withdraws_the_proposal_and_the_others_make_up_for_it(make):
    rig = make(mode="approve")
    proposal = rig.cycle()
    rig.inhibits.place("north", "load.pumps", "kim")
    with pytest.raises(RefusedError, match=r"load\.pumps is tagged"):
        rig.dispatcher.approve(proposal.id)
    rig.dispatcher.approve(rig.cycle().id)
    rig.tick(3)
    if proposal := rig.cycle():  # the fleet's largest step may have left a part undone
        rig.dispatcher.approve(proposal.id)
        rig.tick()
    assert rig.changed().keys() == {"load.end", "load.fleet"}
    assert rig.tail_amps() < 65


def test_a_release_of_everything_needs_no_estimate_but_obeys_tags_and_steps(make):
    points = set_points(with_tap=True)
    points["load.fleet"] = replace(points["load.fleet"], max_step=0.2)
    rig = make(SAGGING, points=points)
    rig.tick(6)
    shed, sent = rig.changed(), len(rig.writes)
    assert shed.keys() == {TAP, *LOADS}
    assert shed["load.fleet"] < 0.8
    rig.inhibits.place("north", "load.pumps", "kim")
    rig.inhibits.place("north", "", "lee", releases=True)
    rig.restart()  # so there is no estimate
    for _ in range(3):
        rig.second += 1
        rig.run(rig.dispatcher.dispatch())
    assert rig.changed().keys() == {"load.pumps"}
    ramp = [value for name, value in rig.writes[sent:] if name == "load.fleet"]
    assert ramp == pytest.approx([shed["load.fleet"] + 0.2, 1])
    assert rig.dispatcher.commands()[0].by == "lee"
    rig.tick(3)
    assert rig.changed().keys() == {"load.pumps"}  # nothing is shed again


def test_a_later_stop_calls_off_a_release(make):
    rig = make()
    rig.tick()
    rig.inhibits.place("north", "", "lee", releases=True)
    once(rig, "written", lambda: rig.inhibits.place("", "", "kim"))
    rig.tick(3)
    assert len(rig.changed()) == 2


def test_the_opf_does_not_count_on_a_load_that_has_no_point_or_is_at_its_minimum(make):
    points = set_points()
    del points["load.end"]
    points["load.pumps"] = replace(points["load.pumps"], lowest=0.8)
    points["load.fleet"] = replace(points["load.fleet"], max_step=1)
    rig = make(points=points)
    assert rig.cycle().held_back == ()
    rig.tick()
    assert rig.changed()["load.pumps"] == pytest.approx(0.8)
    assert rig.tail_amps() < 65


def test_a_load_that_sheds_in_steps_is_shed_and_released_in_steps(make, tmp_path):
    site = site_with_three_loads(tmp_path, ', loads = [{ match = ["*"], steps = 4 }]')
    rig = make((2.0, 1.0), site=site)
    for demand in (2.0, 1.3, 1.0, 0.6):
        rig.demand = (demand, 1.0)
        rig.tick(8)
        assert rig.tail_amps() < 65
    assert rig.changed() == {}
    assert any(0 < each.before < each.value < 1 for each in rig.dispatcher.commands())
    assert {value for _, value in rig.writes} <= {0, 0.25, 0.5, 0.75, 1}


def test_advice_mode_needs_no_points_but_leaves_a_tagged_element_alone(make):
    rig = make(mode="advice", points={TAP: set_points(with_tap=True)[TAP]})
    rig.inhibits.place("north", "load.pumps", "kim")
    rig.cycle()
    advice = rig.latest_results.read().advice.advice
    assert advice.feasible
    assert {each.element for each in advice.actions} - {TAP} == {"load.end", "load.fleet"}


def test_with_every_element_tagged_the_advice_is_that_nothing_helps(make):
    rig = make(mode="advice")
    for name in (TAP, *LOADS):
        rig.inhibits.place("north", name, "kim")
    rig.cycle()
    advice = rig.latest_results.read().advice.advice
    assert (advice.actions, advice.feasible) == ((), False)


def test_a_proposal_that_is_kept_gives_the_reasons_of_the_newest_advice(make):
    rig = make(mode="approve")
    first, result = rig.cycle(), rig.latest_results.read().advice
    actions = tuple(each._replace(reason="another limit") for each in result.advice.actions)
    rig.latest_results.write(replace(result, advice=replace(result.advice, actions=actions)))
    rig.review()
    kept = rig.dispatcher.pending()
    assert (kept.id, {step.reason for step in kept.steps}) == (first.id, {"another limit"})


def test_a_review_that_commands_have_overtaken_is_not_offered(make):
    rig = make(mode="automatic")
    request = rig.dispatcher.review_request()
    late = Review(rig.cycle(), at(rig.second), request.settled_s)
    rig.run(rig.dispatcher.dispatch())
    assert late.proposal.steps
    assert rig.writes
    for _ in range(5):  # both while the commands settle, and after
        rig.measure()
        rig.dispatcher.has_settled()
        rig.dispatcher.offer(late._replace(checked=at(rig.second)))
        assert rig.dispatcher.pending() is None
    assert rig.dispatcher.review_request()
