import csv
import json
from datetime import datetime

import numpy as np
import pytest

from feederscope import InputError
from feederscope.files.output import TableWriter, write_json, write_table
from feederscope.files.table import read_table

NOON = datetime.fromisoformat("2026-03-04T13:00+01:00")


def test_tables_append_under_one_header(tmp_path):
    with TableWriter(tmp_path / "new/v.csv") as writer:
        writer.append({"bus": ["a,b", "c"], "v": np.array([1 / 3, np.nan])}, time=NOON)
        writer.append({"v": [np.float32(-0.0)], "bus": np.array(["d"])}, time=NOON)
    assert (tmp_path / "new/v.csv").read_text().splitlines() == [
        "time,bus,v",
        '2026-03-04T12:00:00Z,"a,b",0.3333333333',
        "2026-03-04T12:00:00Z,c,",
        "2026-03-04T12:00:00Z,d,0",
    ]


def test_a_file_with_no_table_keeps_its_header(tmp_path):
    TableWriter(tmp_path / "v.csv", ["bus", "v"]).close()
    assert (tmp_path / "v.csv").read_text() == "bus,v\n"


def test_a_formula_stays_text_and_reads_back(tmp_path):
    names = ["=1+1", "+a", "-b", "@c"]
    write_table(tmp_path / "v.csv", {"bus": names, "p": [-1.5] * 4})
    assert (tmp_path / "v.csv").read_text().splitlines()[1:] == [f"'{n},-1.5" for n in names]
    assert [row.text("bus") for row in read_table(tmp_path / "v.csv", ["bus", "p"])] == names


@pytest.mark.parametrize("name", ["plain", "a,b", 'say "a"', "two\nlines", "", "nan"])
@pytest.mark.parametrize("numbers", [{}, {"n": np.arange(2), "v": np.array([np.nan, -np.inf])}])
def test_any_text_reads_back_beside_numbers_or_alone(tmp_path, name, numbers):
    write_table(tmp_path / "v.csv", {"bus": [name, "x"], **numbers})
    with (tmp_path / "v.csv").open(newline="") as file:
        _, *rows = csv.reader(file)
    assert rows == ([[name, "0", ""], ["x", "1", "-inf"]] if numbers else [[name], ["x"]])


def test_json_is_strict(tmp_path):
    write_json(tmp_path / "s.json", {"a": np.array([1, np.inf]), "b": (np.True_, NOON)})
    expected = {"a": [1, None], "b": [True, "2026-03-04T12:00:00Z"]}
    assert json.loads((tmp_path / "s.json").read_text()) == expected


def test_an_unwritable_place_is_bad_input(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="its folder is a file"):
        write_table(tmp_path / "file/v.csv", {})
