import numpy as np
import pytest

from feederscope.errors import InputError
from feederscope.simulators.profiles import Wander, read_profile


def profile(folder, text):
    (folder / "day.csv").write_text(text)
    return read_profile(folder / "day.csv")


def test_a_day_is_interpolated_and_wraps_through_midnight(tmp_path):
    day = profile(tmp_path, "hour,load,sun\n6,0.4,0\n12,1,0.8\n18,0.8,0\n")
    assert day.at(9) == pytest.approx((0.7, 0.4))
    assert day.at(0) == pytest.approx((0.6, 0))
    assert day.at(24 + 9) == pytest.approx((0.7, 0.4))


def test_a_longer_table_repeats_after_its_last_day(tmp_path):
    days = profile(tmp_path, "hour,load\n0,1\n36,0.4\n")
    assert days.at(42) == pytest.approx((0.7, 1))
    assert days.at(48 + 18) == pytest.approx((0.7, 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hour,load\n2,1\n1,1\n", "line 3, column hour: 1 does not come after 2"),
        ("hour,load,sun\n0,1,850\n", "line 2, column sun: must be at most 2"),
        ("hour,load,sun\n0,1,\n", "line 2, column sun: needs a value"),
        ("hour,load,sunn\n0,1,1\n", "the nearest is 'sun'"),
        ("hour,load\n", "has no rows"),
    ],
)
def test_a_wrong_table_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        profile(tmp_path, text)


def test_loads_wander_slowly_and_keep_their_spread():
    wander = Wander(5000, 0.1, np.random.default_rng(0))
    first, second, much_later = wander.advance(1), wander.advance(1), wander.advance(1e6)
    assert np.std(second - first) == pytest.approx(0.1 * np.sqrt(2 / 900), rel=0.05)
    assert (much_later.mean(), much_later.std()) == pytest.approx((1, 0.1), abs=0.005)
