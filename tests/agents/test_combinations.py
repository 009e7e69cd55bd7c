"""Features that were built apart, used together."""

import pytest
from pytest import approx

from evcoord.experiments import run


@pytest.mark.parametrize("loss_share", [0, 0.3])
def test_an_allocator_that_grants_everything_breaks_no_limit_over_slow_links(small, loss_share):
    cars = [(name, 18, "00:10", "04:00", 10, 11) for name in "abc"]
    links = {"delay_s": 30, "loss_share": loss_share}
    result = run(small(cars, room_kw=12, links=links), allocator="delegated", scheduler="llf")
    assert result.summary["peak_kw"] <= 3715 / 2 + 12
    assert result.summary["violations"] == result.summary["sessions_short"] == 0


def test_sun_at_one_hour_does_not_stop_the_tap_from_helping_at_another(small, tmp_path):
    """At full load bus 18 is at 0.913 pu, so 600 kW there needs the tap. With the sun out, the tap must stay down."""

    def figures(sun_pu):
        (tmp_path / "sun.csv").write_text(f"time,load_pu\n00:00,0\n03:00,{-sun_pu}\n")
        shapes = dict.fromkeys(("residential", "commercial"), tmp_path / "flat.csv") | {"sun": tmp_path / "sun.csv"}
        keys = {"load__scale": 1, "load__shapes": shapes, "shapes__sun": {"kw": {"18": 2500}}, "time__hours": 4}
        keys |= {"network__tap_positions": 3, "limits__v_max_pu": 1.06, "output__optimum": True}
        scenario = small([("a", 18, "00:00", "02:00", 1200, 600)], **keys)
        return run(scenario, allocator="proportional", scheduler="llf").summary

    for found in (figures(0), figures(1)):
        assert found["energy_kwh"] == approx(1200)
        assert found["optimum"]["energy_kwh"] == approx(1200)
        assert found["violations"] == 0
