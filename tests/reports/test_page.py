import re
from xml.etree import ElementTree

import numpy as np
import pytest

from feederscope.reports import Chart, Page, Rule, Series

HOSTILE = '"><script>alert(1)</script>&'


def drawn(chart):
    """Each series' path, and the pixel height of each tick by its label."""
    svg = ElementTree.fromstring(chart.markup()).find("svg")
    paths = [path.get("d") for path in svg.iter("path") if path.find("title") is not None]
    ticks = {t.text: float(t.get("y")) - 4 for t in svg.iter("text") if t.get("class") == "end"}
    return paths, ticks


def test_text_stays_text_wherever_it_is_given():
    page = Page(HOSTILE, HOSTILE)
    page.heading(HOSTILE)
    page.verdict(HOSTILE, True)
    page.figures({HOSTILE: HOSTILE})
    page.table({HOSTILE: [HOSTILE]})
    series = [Series(HOSTILE, [1], kind="bar")]
    page.charts(Chart(HOSTILE, series, HOSTILE, HOSTILE, [Rule(1, HOSTILE)], [HOSTILE]))
    assert "<script" not in page.html()
    assert page.html().count("&quot;&gt;&lt;script&gt;") == 17
    assert not re.search(r"src=|href=|url\(|@import", page.html())


def test_a_value_is_drawn_at_its_tick_and_nan_leaves_a_gap():
    (path,), ticks = drawn(Chart("", [Series("v", [0.9, 1.0, np.nan, 1.1, 1.05])]))
    pens = re.findall(r"([ML])[\d.]+ ([\d.]+)", path)
    assert [pen for pen, _ in pens] == ["M", "L", "M", "L"]
    heights = [ticks[label] for label in ("0.90", "1.00", "1.10", "1.05")]
    assert [float(y) for _, y in pens] == pytest.approx(heights)


def test_a_step_holds_its_value_until_the_next_edge():
    (path,), ticks = drawn(Chart("", [Series("tap", [0, 4], [0, 1, 4], "step")]))
    x, y = np.array(re.findall(r"[ML]([\d.]+) ([\d.]+)", path), float).T
    assert (x - x[0]) / (x[-1] - x[0]) == pytest.approx([0, 0.25, 0.25, 1])
    assert y == pytest.approx([ticks["0"], ticks["0"], ticks["4"], ticks["4"]])


@pytest.mark.parametrize("kind", ["line", "step", "scatter", "bar"])
@pytest.mark.parametrize("y", [[], [0], [3, 3], [np.nan, np.inf], [1e-12, 2e-12], [-1e9, 1e9]])
def test_degenerate_data_draws_no_nonsense(kind, y):
    assert not re.search("nan|inf", Chart("", [Series("", y, kind=kind)]).markup())


def test_a_long_table_says_that_it_is_cut():
    page = Page("")
    page.table({"v": np.arange(1500) + 0.25}, digits=1, most=3)
    assert page.html().count("<td") == 3
    assert "The first 3 of 1,500 rows." in page.html()
