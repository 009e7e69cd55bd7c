"""Small hand-made scenarios, shared by the tests."""

import pytest
from hypothesis import HealthCheck, settings

from evcoord.experiments import Scenario, inputs

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")

DAY = "2026-01-14"
NOMINAL_KW = 3715.0
"""IEEE-33's load, from Baran and Wu."""


def prepare(scenario):
    return inputs.prepare(scenario.given)


def stamp(clock):
    """`18:07:31` on the test day; hours past 23 run into the next."""
    hour, _, rest = clock.partition(":")
    return f"2026-01-{14 + int(hour) // 24}T{int(hour) % 24:02}:{rest}"


def small_scenario(folder, cars, prices=None, room_kw=None, **keys):
    """Cars as (ev, bus, arrival, departure, kWh, kW) on IEEE-33 at a constant load, from 00:00 for 8 hours.

    `prices` maps clock times to prices. `room_kw` sets `limits.grid_kw` that far above the base load. Other keys are
    written with two underscores for the dot, as in `policy__scheduler="llf"`.
    """
    rows = [f"s{n},{ev},{bus},{stamp(a)},{stamp(d)},{kwh},{kw}" for n, (ev, bus, a, d, kwh, kw) in enumerate(cars)]
    files = {
        "sessions.csv": ["session,ev,bus,arrival,departure,energy_kwh,max_kw", *rows],
        "prices.csv": ["time,price_per_kwh", *(f"{at},{price}" for at, price in (prices or {"00:00": 0.2}).items())],
        "flat.csv": ["time,load_pu", "00:00,1"],
    }
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    given = {name.replace("__", "."): value for name, value in keys.items()}
    base_kw = NOMINAL_KW * given.get("load.scale", 0.5)
    table = {
        "time.start": f"{DAY}T00:00",
        "time.hours": 8,
        "fleet.sessions": folder / "sessions.csv",
        "tariff.prices": folder / "prices.csv",
        "load.scale": 0.5,
        "load.shapes": {"residential": folder / "flat.csv", "commercial": folder / "flat.csv"},
        "limits": {"residential_kw": "none", "commercial_kw": "none"},
        "limits.grid_kw": "none" if room_kw is None else base_kw + room_kw,
        "output": {"baseline": False, "optimum": False, "report": False},
    }
    return Scenario("two-stage", table | given)


@pytest.fixture
def small(tmp_path):
    return lambda *arguments, **keys: small_scenario(tmp_path, *arguments, **keys)


@pytest.fixture(scope="module")
def browser():
    from browsing import chromium

    with chromium() as opened:
        yield opened


@pytest.fixture
def tab(browser, tmp_path):
    from browsing import Tab

    yield Tab(browser, tmp_path / "page.html")
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
