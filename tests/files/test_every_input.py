"""Each kind of table, in each form, against the clean file."""

import csv
from dataclasses import replace

import httpx
import numpy as np
import pytest

from feederscope import InputError, read_network, read_scans
from feederscope.cli import main
from feederscope.network.compiled.circuit import Circuit
from feederscope.readers.der_table import add_ders
from feederscope.readers.profile import Profile
from feederscope.readers.spectrum_table import add_spectra
from feederscope.readers.tariff import read_tariff
from feederscope.services.config.loader import load_site
from testbed.folders import DEFAULT, phasors, solve, write_folder
from testbed.servers import influxd  # noqa: F401
from tests.files.forms import FORMS, cells_of, save_as, write_workbook

DERS = "name,bus,kva,kw,volt_var_curve\npv,m,500.5,450.125,0.92:0.44 0.98:0 1.02:0 1.08:-0.44"
PROFILE = "time,load,source_pu\n2026-03-04T12:00:00Z,0.5,1.025\n2026-03-04T12:30:00Z,1.125,1\n"
READINGS = "time,element,quantity,phase,value,sigma\n" + "".join(
    f"2026-03-04T12:0{minute}:00Z,{reading}\n"
    for minute in (0, 1)
    for reading in (
        f"bus.m,v,a,712{minute}.5,8.125",
        "line.sm,p,total,905.25,9",
        "line.sm,status,,1,",
    )
)
each_form = pytest.mark.parametrize("form", FORMS)


def written(path, text):
    path.write_text(text)
    return path


@each_form
def test_network_and_der_tables(tmp_path, form):
    clean = phasors(solve(folder := write_folder(tmp_path, ders=DERS)))
    for path in folder.iterdir():
        save_as(form, path)
        path.rename(path.with_suffix(f".{form}" if form in ("xlsx", "parquet") else ".CSV"))
    assert phasors(solve(folder)) == clean


def test_a_network_in_one_workbook(tmp_path):
    sheets = {name.replace("_", " ").title(): cells_of(text) for name, text in DEFAULT.items()}
    book = write_workbook(tmp_path / "north.xlsx", **sheets, Sketch=[["x"]])
    assert phasors(solve(book)) == phasors(solve(write_folder(tmp_path / "north")))
    assert read_network(book).notes == ("not read, as no table has that name: Sketch",)


@each_form
def test_point_lists_and_tariffs(tmp_path, form):
    feeders = 'feeders = [{ name = "north", network = "net", points = "points.csv" }]\n'
    sources = 'sources.meters = { protocol = "mqtt", host = "127.0.0.1" }'
    config = written(tmp_path / "daemon.toml", feeders + sources)
    write_folder(tmp_path / "net")
    columns = "source,address,element,quantity,phase,scale,sigma\n"
    points = written(tmp_path / "points.csv", columns + "meters,Yard/V,bus.m,v,a,0.001,1.125\n")
    tariff = written(tmp_path / "tariff.csv", "start,end,price\n0,18:30,0.125\n18:30,24,0.3\n")
    clean = load_site(config).feeders[0].points, read_tariff(tariff).mean_price(0, 24)
    save_as(form, points), save_as(form, tariff)
    assert (load_site(config).feeders[0].points, read_tariff(tariff).mean_price(0, 24)) == clean


@each_form
def test_profiles_with_rows_out_of_order_and_repeated(tmp_path, form):
    header, first, second = PROFILE.splitlines()
    path = save_as(form, written(tmp_path / "p", "\n".join([header, second, first, second])))
    steps = Profile(path, Circuit(read_network(write_folder(tmp_path / "net"))))
    found = [(step.hour, *step.multiplier, step.source_pu) for step in steps]
    assert found == [(12, 0.5, 1.025), (12.5, 1.125, 1)]


def test_a_profile_with_two_rows_for_one_time(tmp_path):
    path = written(tmp_path / "p", PROFILE + "2026-03-04T13:00+01:00,0.6,1.025")
    with pytest.raises(InputError, match="line 4: has the time of line 2, but other values"):
        Profile(path, Circuit(read_network(write_folder(tmp_path / "net"))))


@pytest.fixture
def estimate(tmp_path):
    network = write_folder(tmp_path / "net")

    def estimate(path, *flags):
        assert main(["estimate", str(network), str(path), "--out", str(tmp_path), *flags]) == 0
        with (tmp_path / "voltages.csv").open() as file:
            return [(row["time"], round(float(row["v_pu"]), 8)) for row in csv.DictReader(file)]

    return estimate


def flux(rows):
    """Annotated CSV with a table for each field, the second with its columns in another order."""
    lines = []
    for field, tags in (("value", [1, 2, 3]), ("sigma", [3, 2, 1])):
        lines += ["#group,false,false,false,false,true,true,true,true,true"]
        lines += ["#datatype,string,long,dateTime:RFC3339,double" + ",string" * 5]
        lines += [f"#default,_result,,,,{field},,,,"]
        names = ",".join(rows[0][k] for k in tags)
        lines += [f",result,table,_time,_value,_field,_measurement,{names}"]
        for row in rows[1:]:
            if value := row[rows[0].index(field)]:
                lines += [f",,0,{row[0]},{value},,scada," + ",".join(row[k] for k in tags)]
        lines += [""]
    return "\r\n".join(lines)


def influxql(rows):
    lines = ["name,tags,time,sigma,value"]
    for time, element, quantity, phase, value, sigma in rows[1:]:
        tags = f"element={element},phase={phase},quantity={quantity}"
        lines += [f'scada,"{tags}",{np.datetime64(time[:-1], "ns").astype(int)},{sigma},{value}']
    return "\n".join(lines)


def test_estimate_gives_the_clean_result_for_every_form(tmp_path, estimate):
    clean = estimate(written(tmp_path / "r", READINGS))
    assert len(set(clean)) > 2
    for form in FORMS:
        assert estimate(save_as(form, written(tmp_path / "r", READINGS))) == clean, form
    header, *lines = READINGS.splitlines()
    overlapping = "\n".join([header, *lines[::-1], header, *lines[2:]])
    for text in (overlapping, flux(cells_of(READINGS)), influxql(cells_of(READINGS))):
        assert estimate(written(tmp_path / "r", text)) == clean, text


def test_an_export_from_a_real_influxdb(tmp_path, estimate, influxd):  # noqa: F811
    influxd.create_database("forms")
    points = [
        f"scada,element={element},quantity={quantity}{phase and ',phase=' + phase} "
        f"value={value}{sigma and ',sigma=' + sigma} {np.datetime64(time[:-1], 'ns').astype(int)}"
        for time, element, quantity, phase, value, sigma in cells_of(READINGS)[1:]
    ]
    clean = estimate(written(tmp_path / "r", READINGS))
    with httpx.Client(base_url=influxd.url, params={"db": "forms"}, trust_env=False) as client:
        client.post("/write", content="\n".join(points)).raise_for_status()
        for query in ("SELECT * FROM scada", "SELECT * FROM scada GROUP BY *"):
            reply = client.get("/query", params={"q": query}, headers={"Accept": "text/csv"})
            # Each scan's readings come in another order, so the solver takes other steps.
            expected = [(time, pytest.approx(v_pu, abs=1e-7)) for time, v_pu in clean]
            assert estimate(written(tmp_path / "r", reply.text)) == expected, query


def test_flags_settle_what_the_file_leaves_open(tmp_path, estimate):
    text = "time,element,quantity,phase,value,sigma,note\n{},bus.m,v,a,{},8,{}\n"
    clean = estimate(written(tmp_path / "r", text.format("2026-03-04T12:00Z", 7120, "")))
    note = "Щиток"
    (tmp_path / "r").write_text(text.format("04/03/2026 15:00", '"7,120"', note), "cp1251")
    flags = ["--encoding=cp1251", "--decimal=point", "--date-order=dmy", "--timezone=Europe/Moscow"]
    assert estimate(tmp_path / "r", *flags) == clean


def test_an_export_that_influxdb_did_not_finish(tmp_path, capsys):
    text = flux(cells_of(READINGS)) + "\n#datatype,string,long\n,error,reference\n,out of memory,9"
    assert main(["estimate", str(write_folder(tmp_path)), str(written(tmp_path / "r", text))]) == 2
    assert "the export ends in an error" in capsys.readouterr().err


def test_a_profile_names_a_device_with_a_space_and_has_one_time_in_a_row(tmp_path):
    header, row = DEFAULT["spot_loads"].strip().splitlines()
    loads = f"{header},name\n{row},saw mill\n{row},saw_pit"
    circuit = Circuit(read_network(write_folder(tmp_path / "net", spot_loads=loads)))
    for columns in ("load.saw mill,load.saw_pit", "Load.Saw *,load.saw pit"):
        (step,) = Profile(written(tmp_path / "p", f"hour,{columns}\n0,2,3"), circuit)
        assert step.multiplier.tolist() == [2, 3]
    text = "time,load.saw mill,,load.saw_pit\n2026-03-04T12:00Z,1,2026-03-04T15:00Z,1"
    with pytest.raises(InputError, match="column 3 has times too"):
        Profile(written(tmp_path / "p", text), circuit)


def test_a_table_with_another_ending_is_read_or_noted(tmp_path):
    folder = write_folder(tmp_path)
    written(folder / "capacitors.txt", "bus\tkvar_ph1\tkvar_ph2\tkvar_ph3\nm\t9\t9\t9")
    written(folder / "ders.csv.txt", DERS)
    for name in ("machines.xls", "spot_loads.txt", "cap data.xls", "README.txt", "map.png"):
        written(folder / name, "")
    network = read_network(folder)
    assert (len(network.capacitors), len(network.ders)) == (1, 1)
    assert set(network.notes) == {
        "machines.xls is not read; save it as machines.csv or machines.xlsx",
        "spot_loads.txt is not read, as spot_loads.csv is",
        "not read, as no table has that name: cap data.xls",
    }


def test_an_alias_serves_wherever_a_table_takes_a_name(tmp_path):
    network = read_network(write_folder(tmp_path / "net"))
    network = replace(network, aliases={"b-1": "bus.m", "l-2": "load.m"})
    (der,) = add_ders(network, written(tmp_path / "d", "name,bus,kva\npv,_B-1,10")).ders
    (step,) = Profile(written(tmp_path / "p", "hour,L-2\n0,2"), Circuit(network))
    scan, _ = read_scans(written(tmp_path / "r", READINGS.replace("bus.m", "_B-1")), network)
    spectra = add_spectra(network, written(tmp_path / "s", "element,spectrum\nL-2,six_pulse"))
    assert (der.bus, step.multiplier[0], scan.channels[0].element) == ("m", 2, "bus.m")
    assert spectra.loads[0] != network.loads[0]
