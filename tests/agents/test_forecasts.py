"""Agents act on what they can know."""

import numpy as np
import pandas as pd
import pytest
from conftest import prepare, stamp

from evcoord.experiments import Scenario, run

CARS = [(f"ev{n}", 18 - n % 3, f"0{n % 3}:10", "07:30", 14, 7) for n in range(8)]
CUT = pd.Timestamp(stamp("03:00"), tz="UTC")


def before_the_cut(result):
    return result.events[result.events.time < CUT]


@pytest.mark.parametrize("scheduler", ["ga", "cheapest", "milp"])
def test_nothing_depends_on_the_true_load_of_later_steps(small, tmp_path, scheduler):
    def played(later_pu):
        (tmp_path / "true.csv").write_text(f"time,load_pu\n00:00,1\n03:00,{later_pu}\n")
        shapes = dict.fromkeys(["residential", "commercial"], tmp_path / "true.csv")
        forecast = dict.fromkeys(shapes, tmp_path / "flat.csv")
        keys = {"load__shapes": shapes, "forecast__shapes": forecast, "policy__objective": "cost"}
        return run(small(CARS, {"00:00": 0.3, "04:00": 0.1}, room_kw=25, **keys), scheduler=scheduler)

    right, wrong = played(1), played(1.008)
    pd.testing.assert_frame_equal(before_the_cut(right), before_the_cut(wrong))
    assert wrong.summary["violations"] == 0
    assert wrong.grid.ev_kw.iloc[8:].max() == pytest.approx(25 - 0.008 * 3715 / 2, abs=0.05)


def test_nothing_depends_on_prices_that_are_not_out(small, tmp_path):
    def played(tomorrow, published):
        scenario = small([("a", 18, "10:00", "31:00", 14, 7)], time__hours=32, policy__objective="cost")
        rows = [f"{stamp(f'{hour:02}:00')},{0.2 if hour < 24 else tomorrow}" for hour in range(32)]
        (tmp_path / "prices.csv").write_text("\n".join(["time,price_per_kwh", *rows]))
        return run(scenario.with_settings({"forecast.prices_published": published})).charging.start[0].hour

    assert played(0.01, "13:00") == played(0.9, "13:00")
    assert (played(0.01, "09:00"), played(0.9, "09:00") in range(10, 24)) == (0, True)


def test_the_error_has_its_size_lasts_for_hours_and_is_partly_shared():
    setup = prepare(Scenario(settings={"forecast.base_error_share": 0.1, "time.hours": 4800, "fleet.size": 0})).setup
    error = setup.forecast.grid.base_kw[:, 1:] / setup.grid.base_kw[:, 1:] - 1
    assert error.std() == pytest.approx(0.1, rel=0.05)
    assert np.corrcoef(error[8:].ravel(), error[:-8].ravel())[0, 1] == pytest.approx(1 / np.e, abs=0.06)
    assert np.corrcoef(error[:, 0], error[:, 20])[0, 1] == pytest.approx(0.5, abs=0.08)
