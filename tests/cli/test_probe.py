import asyncio
import re

import pytest

from feederscope.cli import main
from feederscope.services.acquisition.probe import Listener, points_of
from feederscope.services.config.loader import load_site
from testbed.servers import free_port, modbus_server
from tests.services.sites import write_site

POINTS = """\
source,address,type,element,quantity,phase,sigma,scale,writable,min,max
rtu,holding:0,float32,bus.mid,v,a,1,,,,
rtu,holding:2,uint16,bus.mid,v,b,1,0.5,,,
rtu,holding:3,int16,transformer.reg,tap,,,,yes,-16,16
rtu,holding:9,uint16,bus.end,v,a,1,,,,
meters,t,,bus.sub,v,a,1,,,,
"""


@pytest.fixture
async def probe(tmp_path, capsys, monkeypatch):
    """The device's "FLOAT32" is 239 as a 32-bit integer, low word first."""
    monkeypatch.setattr("feederscope.cli.commands.probe.start_logging", lambda: None)
    port = free_port()
    source = (
        f'[sources.rtu]\nprotocol = "modbus"\nhost = "127.0.0.1"\nport = {port}\ntimeout_s = 30\n'
    )
    config = write_site(tmp_path, free_port(), source)
    (tmp_path / "points.csv").write_text(POINTS)

    async def run(*flags):
        status = await asyncio.to_thread(main, ["probe", str(config), *flags])
        return status, re.sub(" +", " ", "".join(capsys.readouterr()))

    async with modbus_server(port, {1: {0: [239, 0, 14400, 0xFFFD]}}):
        yield run


async def test_every_decoding_shows_what_a_mislabelled_register_holds(probe):
    status, text = await probe("--element", "bus.mid", "--decode", "--wait", "60")
    assert status == 0
    assert re.search(r"rtu 1/holding:2/uint16/abcd bus.mid v b 14400 7200 good \d+\.\d\n", text)
    assert "rtu, unit 1, holding:0: 00EF 0000 3840 FFFD" in text
    assert "type abcd cdab badc dcba\nint16 239 239 -4352 -4352\n" in text
    assert "\nuint32 15663104 239 4009754624 61184\n" in text


async def test_what_is_not_heard_is_shown_with_its_cause(probe):
    status, text = await probe("--wait", "1.5")
    assert status == 1
    assert "transformer.reg tap (writable) -3 -3 good" in text
    assert "bus.end v a no data" in text
    assert "holding:9 to 9: illegal data address" in text
    assert re.search("meters: .*refused", text)
    assert text.endswith("5 points: 2 with no data, 0 bad\n")


async def test_a_register_that_is_in_no_point_list(probe):
    status, text = await probe("--register", "holding:3")
    assert (status, "int16 -3 " in text, "int32" in text) == (0, True, False)
    assert (await probe("--register", "holding:3", "--unit", "9"))[0] == 1
    assert (await probe("--register", "40004"))[0] == 2
    assert (await probe("--source", "rut"))[0] == 2


async def test_a_failure_to_connect_is_forgotten_once_the_device_answers(tmp_path):
    port = free_port()
    source = f'[sources.rtu]\nprotocol = "modbus"\nhost = "127.0.0.1"\nport = {port}\n'
    config = write_site(tmp_path, free_port(), source + "timeout_s = 30\n")
    (tmp_path / "points.csv").write_text(POINTS)
    site = load_site(config, secrets=False)
    listener = Listener(site.config.sources["rtu"], [next(iter(points_of(site))).signal])
    task = asyncio.create_task(listener.run())
    try:
        async with asyncio.timeout(60):
            while not listener.problems:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
            assert listener.problems == [f"cannot connect to 127.0.0.1:{port}"]
            async with modbus_server(port, {1: {0: [239, 0]}}):
                await listener.complete.wait()
                assert not listener.problems
    finally:
        task.cancel()
        await asyncio.wait([task])
