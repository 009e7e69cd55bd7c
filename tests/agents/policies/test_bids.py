"""`pso` with `ga`, which bids: small cases by hand, and the optimum as the judge of larger ones."""

import pytest

from evcoord.experiments import Scenario, run

COST = {"policy__objective": "cost"}


def test_of_steps_with_one_price_it_takes_that_with_the_least_loss(small, tmp_path):
    (tmp_path / "valley.csv").write_text("time,load_pu\n00:00,1\n03:00,0.4\n04:00,1\n")
    shapes = dict.fromkeys(["residential", "commercial"], tmp_path / "valley.csv")
    result = run(small([("a", 18, "00:00", "08:00", 7, 7)], load__shapes=shapes, **COST))
    assert result.grid.ev_kw[6:8].tolist() == pytest.approx([7, 7])
    assert "the DNO planned it for a later step" in result.explain("a")


def test_a_booked_hour_is_given_up_to_a_car_that_has_no_other(small):
    cars = [("lax", 18, "00:00", "08:00", 7, 7), ("tight", 17, "00:40", "03:00", 7, 7)]
    result = run(small(cars, {"00:00": 0.9, "02:00": 0.1, "03:00": 0.2}, room_kw=7, **COST))
    assert result.sessions.cost.tolist() == pytest.approx([1.4, 0.7], abs=0.01)


def test_a_demand_charge_spreads_the_charge(small):
    cars = [(f"ev{n}", 18 - n, "00:00", "08:00", 8, 11) for n in range(3)]
    keys = COST | {"tariff__demand_charge_per_kw": 5, "policy__reserve_share": 0}  # it expects no further cars
    result = run(small(cars, {"00:00": 0.2, "04:00": 0.1}, **keys))
    assert result.summary["sessions_short"] == 0
    assert result.grid.ev_kw.max() == pytest.approx(24 / 8, rel=0.15)


def test_a_shortfall_is_shared(small):
    cars = [(f"ev{n}", 18 - n, "00:00", "04:00", 20, 7) for n in range(4)]
    result = run(small(cars, room_kw=10))
    assert result.summary["energy_kwh"] == pytest.approx(40, abs=0.05)
    assert result.sessions.satisfaction.min() > 0.4


def test_an_hour_of_waiting_is_worth_the_same_in_any_fleet(small):
    def starts_at(value):
        scenario = small(
            [("a", 18, "00:00", "08:00", 7, 7)], {"00:00": 0.3, "02:00": 0.1}, policy__wait_value_per_h=value
        )
        return run(scenario).charging.start[0].hour

    assert (starts_at(0.65), starts_at(0.75)) == (2, 0)  # two hours' wait saves 1.40


@pytest.mark.slow
def test_it_cuts_the_loss_that_the_cars_add_at_no_more_cost():
    scenario = Scenario(settings={"policy.objective": "cost", "output": {"baseline": False, "optimum": False}})
    swarm, even = run(scenario), run(scenario, allocator="proportional")
    added_kw = [(one.grid.loss_kw - one.grid.base_loss_kw).sum() for one in (swarm, even)]
    assert added_kw[0] < 0.97 * added_kw[1]
    assert swarm.summary["cost"] < 1.003 * even.summary["cost"] and not swarm.summary["sessions_short"]


def test_ga_takes_most_of_what_discharge_can_save():
    keys = {"fleet.size": 40, "policy.objective": "cost", "wear.battery_cost_per_kwh": 0, "output.baseline": False}
    plain, two_way = (run(Scenario(settings=keys | {"v2g.share": share})).summary for share in (0, 0.4))
    assert two_way["sessions_short"] == 0
    assert plain["cost"] - two_way["cost"] > 0.95 * (plain["cost"] - two_way["optimum"]["cost"])


def test_a_demand_charge_keeps_cars_that_do_not_bid_under_the_peak(small, tmp_path):
    (tmp_path / "dip.csv").write_text("time,load_pu\n00:00,1\n01:00,0.998\n")  # 3.7 kW below the peak of 1,857.5
    shapes = dict.fromkeys(["residential", "commercial"], tmp_path / "dip.csv")
    cars = [(f"ev{n}", 18 - n, "00:00", "08:00", 8, 11) for n in range(3)]

    def peak_kw(charge):
        keys = COST | {"tariff__demand_charge_per_kw": charge, "policy__scheduler": "cheapest"}
        summary = run(small(cars, {"00:00": 0.2, "04:00": 0.1}, load__shapes=shapes, **keys)).summary
        assert summary["sessions_short"] == 0
        return summary["peak_kw"]

    assert peak_kw(5) == pytest.approx(1857.5, abs=0.01)
    assert peak_kw(0.01) > 1870  # too small a charge to forgo the cheap hours for


def test_cars_use_room_early_when_many_more_are_coming(small):
    """Six cars come in each half hour for 3 hours, and need all but 4 % of the cheap room."""
    cars = [(f"ev{n}", 18, f"{n // 12:02}:{n % 12 * 5:02}", "08:00", 4, 22) for n in range(36)]
    result = run(small(cars, {"00:00": 0.1, "06:00": 0.9}, room_kw=25, **COST))
    assert result.summary["cost"] == pytest.approx(36 * 4 * 0.1, rel=0.01)
