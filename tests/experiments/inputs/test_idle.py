"""Settings that a file's content leaves nothing to decide, and keys that only a run beside the main one uses."""

import pytest
from conftest import prepare

from evcoord.experiments import Scenario

D = "2026-01-14"
BASE = {"fleet.size": 2, "time.start": f"{D}T00:00", "time.hours": 1, "output.baseline": False}
KEY = {"prices": "tariff.prices", "sessions": "fleet.sessions", "meters": "load.meters"}
DAILY = "time,EUR/MWh\n00:00,40\n"
DATED = f"time,EUR/MWh\n{D} 00:00,40.5\n2026-01-15 00:00,41\n"
HOURS = "Date,Hour,EUR/MWh\n" + "".join(f"14/01/2026,{h + 1},40\n" for h in range(24))
LOG = f"Start,End,kWh\n{D} 00:10,{D} 00:50,2\n"
RATED = f"Start,Duration,kWh,Power\n{D} 00:10,0:40:00,2,7\n"


def idle(keys):
    warnings = prepare(Scenario("two-stage", BASE | keys)).warnings
    return [text.partition(" has no effect; it needs ")[0] for text in warnings if "no effect" in text]


@pytest.mark.parametrize(
    ("key", "value", "counts", "does_not"),
    [
        ("prices.zone", "Etc/GMT-1", DATED, DATED.replace(":00,", ":00Z,")),
        ("prices.zone", "Etc/GMT-1", DAILY, DATED.replace("time", "time (UTC)")),
        ("prices.shift_days", -1, DATED, DAILY),
        ("prices.date_order", "day-first", HOURS, DATED),
        ("prices.decimal", "point", DATED, DAILY),
        ("prices.stamps", "start", DATED, HOURS),
        ("prices.period_minutes", 60, HOURS, DATED),
        ("sessions.zone", "Europe/London", LOG, LOG.replace("0,", "0Z,")),
        ("sessions.max_kw", 11, LOG, RATED),
        ("sessions.power_unit", "kW", RATED, LOG),
        ("sessions.duration_unit", "minutes", RATED.replace("0:40:00", "40"), RATED),
        ("meters.shift_days", -1, DATED.replace("EUR/MWh", "18 (kW)"), "time,18 (kW)\n00:00,4\n"),
    ],
)
def test_a_setting_that_the_file_makes_idle(tmp_path, key, value, counts, does_not):
    for text, named in ((counts, False), (does_not, True)):
        (tmp_path / "in.csv").write_text(text)
        assert (key in idle({KEY[key.partition(".")[0]]: tmp_path / "in.csv", key: value})) == named


def test_a_shift_of_blocks():
    blocks = [{"price_per_kwh": 0.1}, {"price_per_kwh": 0.2, "start": "17:00"}]
    assert idle({"prices.blocks": blocks, "prices.shift_days": 1}) == ["prices.shift_days"]
    assert not idle({"prices.blocks": [blocks[0], blocks[1] | {"days": "sat"}], "prices.shift_days": 1})


def test_a_setting_that_only_the_forecasts_file_heeds(tmp_path):
    (tmp_path / "daily.csv").write_text("time,load_pu\n00:00,1\n")
    (tmp_path / "dated.csv").write_text(f"time,load_pu\n{D} 00:00,1\n2026-01-15 00:00,1\n")
    keys = {"load.shapes.residential": tmp_path / "daily.csv", "shapes.residential.shift_days": -1}
    assert idle(keys) == ["shapes.residential.shift_days"]
    assert not idle(keys | {"forecast.shapes.residential": tmp_path / "dated.csv"})


@pytest.mark.parametrize(
    ("key", "value", "beside", "named"),
    [
        ("fleet.bid", [1, 3], {"policy.scheduler": "capso"}, False),
        ("policy.horizon_hours", 3, {"policy.scheduler": "ga"}, False),
        ("policy.ga.population", 7, {"policy.scheduler": "ga"}, False),
        ("policy.ga.population", 7, {"policy.scheduler": "ga", "policy.ga.population": 9}, True),
        ("policy.ga.population", 7, {"policy.scheduler": "ga", "policy.ga.generations": 0}, True),
        ("policy.pso.loss_weight", 3, {"policy.scheduler": "ga"}, False),
        ("policy.pso.loss_weight", 3, {"policy.scheduler": "llf"}, True),
    ],
)
def test_a_key_is_idle_only_if_it_is_so_in_every_run(key, value, beside, named):
    keys = {key: value, "policy.allocator": "pso", "policy.scheduler": "immediate", "output.baseline": True}
    assert (key in idle(keys | {"output.beside": {"One": {"policy.scheduler": "edf"}, "Two": beside}})) == named
