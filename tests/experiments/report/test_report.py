"""The report, as a file and in headless Chromium."""

import json
import random
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from conftest import small_scenario
from selenium import webdriver
from selenium.webdriver.support.ui import Select

from evcoord.experiments import Scenario, load_run, run
from evcoord.experiments.cli import main
from evcoord.experiments.inspection.lines import limit_of, switchings
from evcoord.experiments.report import chart, page, render, render_comparison
from evcoord.experiments.report.facts import Facts
from evcoord.experiments.report.sections import drivers, feeder, messages, verdict

pytestmark = pytest.mark.slow

PLAIN = {"allocator": "proportional", "scheduler": "fcfs"}
MARKUP = "</script><b id=planted>x</b><a href='#'>&amp;%{y}<br>"
CARS = [(MARKUP, 18, "00:00", "04:00", 200, 100), ("late", 18, "01:10", "02:10", 10, 4)]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    keys = {"output__report": True, "output__baseline": True, "output__optimum": True}
    return run(small_scenario(folder, CARS, {"00:00": -0.1, "01:00": 0.3}, **keys), out=folder / "run", **PLAIN)


def test_a_planner_reads_the_page_offline(stored, tab):
    tab.open((stored.folder / "report.html").read_text("utf-8"))
    # An hour at 4 kW gives 4 of the 10 kWh.
    assert "Every limit holds at every instant, and 1 of 2 sessions is left short, by 6.00" in tab.one(".bad").text
    assert tab.series("load-and-price", "With EVs")[:2] == pytest.approx([3715 / 2 + 100] * 2)

    tab.slide(0)
    charging = tab.each(".bus", "e.getAttribute('fill')")
    tab.one("#feeder input").send_keys(webdriver.Keys.END)
    idle = tab.each(".bus", "e.getAttribute('fill')")
    assert tab.one("#feeder .when").text == "Step from 14 Jan 07:30 UTC"
    assert (len(idle), idle[0]) == (33, charging[0])
    assert idle[17] != charging[17]

    Select(tab.one("#agent-inspector select")).select_by_visible_text("late")
    tab.until(lambda: tab.each(".list td:nth-child(3)")[0] == "late")
    assert tab.each(".list td:nth-child(5)") == ["plug_in", "setpoint", "unplug"]
    assert tab.each(".list td:nth-child(2)")[0] == "14 Jan 01:10:00 UTC"
    tab.one(".list tr:nth-child(2) td:last-child button").click()
    tab.until(lambda: tab.each(".causes td:nth-child(5)") == ["plug_in", "request", "allocation", "setpoint"])

    tab.one("#agent-inspector input").send_keys("AGG")
    events = stored.events[(stored.events.sender == "agg-18") | (stored.events.receiver == "agg-18")]
    tab.until(lambda: tab.one(".position").text == f"1 to 20 of {len(events)}")
    tab.one("#agent-inspector .controls button:nth-child(2)").click()
    tab.until(lambda: tab.each(".list td:first-child") == [f"#{seq}" for seq in events.seq[20:40]])


def test_markup_in_any_name_shows_as_text(stored, tab, tmp_path):
    folder = shutil.copytree(stored.folder, tmp_path / "named")
    names = {"18": f"bus{MARKUP}", "agg-18": f"agg{MARKUP}", "s0": f"s{MARKUP}", "USD": MARKUP, "ieee33": MARKUP}
    for name in ("sessions", "charging", "buses", "events"):
        path = folder / f"{name}.parquet"
        table = pd.read_parquet(path)
        text = table.columns.intersection(["session", "aggregator", "bus", "sender", "receiver"])
        table.assign(**{column: table[column].replace(names) for column in text}).to_parquet(path)
    for path in (folder / "network.json", folder / "summary.json"):
        text = path.read_text()
        for old, new in names.items():
            text = text.replace(json.dumps(old), json.dumps(new))
        path.write_text(text)
    tab.open(render(load_run(folder)))
    assert tab.browser.title == f"EV charging on {MARKUP}"
    assert f"Energy cost, {MARKUP}" in tab.each("#verdict td")
    assert f"Price, {MARKUP}/kWh" in tab.each(".ytitle")
    assert tab.each("#aggregators option") == ["All, summed", f"agg{MARKUP}"]
    assert tab.each(".bus title")[17].startswith(f"Bus bus{MARKUP}: ")
    assert MARKUP in tab.each(".list td")
    tab.script(
        "Plotly.Fx.hover(arguments[0], [{curveNumber: 5, pointNumber: 0}])", tab.one("#sessions .js-plotly-plot")
    )
    tab.until(lambda: f"s{MARKUP} (EV {MARKUP}) at bus bus{MARKUP}" in "".join(tab.each("#sessions .hovertext")))
    assert tab.each("#planted, svg a") == []


def test_a_comparison_overlays_runs_and_yardsticks(stored, tab):
    tab.open(render_comparison({MARKUP: stored, "b": stored}, ["Policy", "Cost"], [[MARKUP, "1"]], [MARKUP]))
    assert tab.each("section:first-of-type :is(td, li)") == [MARKUP, "1", MARKUP]
    legend = ["Base load", MARKUP, "b", "Uncoordinated", "Optimum"]
    assert tab.each("#load-and-price .legendtext") == legend
    # 100 kWh at -0.1, and 104 kWh at 0.3.
    assert tab.series("cost-against-waiting", "b") == pytest.approx([21.2])

    tab.open(page("Sweep", [("Bars", chart([{"type": "bar", "x": [MARKUP], "y": [1]}], "Policy", "Cost, USD"))]))
    assert tab.each(".xtick") == [MARKUP]


def test_days_over_a_clock_change_with_no_sessions(tab):
    time = {"start": "2026-10-25T00:00", "zone": "Europe/Oslo", "hours": 73, "step_minutes": 60}
    keys = {"time": time, "fleet.size": 0, "output": {"baseline": False, "optimum": False}}
    tab.open(render(run(Scenario("two-stage", keys), **PLAIN)))
    assert "no car plugs in" in tab.one("#verdict p").text
    expected = ["25 Oct 02:00 CEST", "25 Oct 02:00 CET", "26 Oct 00:00 CET"]
    assert [tab.slide(step) for step in (2, 3, 25)] == [f"Step from {when}" for when in expected]
    axis = tab.each("#losses .js-plotly-plot", "e.layout.xaxis")[0]
    assert axis["ticktext"][axis["tickvals"].index(25)] == "00:00<br>26 Oct CET"


def test_a_step_with_no_solution_is_a_gap(small, tab):
    result = run(small([("huge", 18, "01:00", "02:00", 10_000, 20_000)]), allocator="unlimited", scheduler="immediate")
    tab.open(render(result))
    assert tab.one("#verdict .bad").text.startswith("The feeder cannot carry the load in 1 step,")
    assert [n for n, pu in enumerate(tab.series("voltage", "Lowest bus")) if pu is None] == [2]
    tab.slide(2)
    assert "no solution in this step" in tab.one("#feeder").text
    assert "no_solution" in tab.each("#limits-broken td")


def test_a_run_past_the_caps_says_what_is_left_out(stored, tab, monkeypatch):
    monkeypatch.setattr(messages, "MAX_MESSAGES", 20)
    monkeypatch.setattr(messages, "_BLOCK", 7)
    monkeypatch.setattr(drivers, "MAX_SESSIONS", 1)
    monkeypatch.setattr(feeder, "MAX_VOLTAGES", 33 * 4)
    tab.open(render(stored))
    assert f"the first 20 of {len(stored.events)} messages" in tab.one("#agent-inspector").text
    assert "1 found; 1 left short" in tab.one("#sessions").text
    assert "the lowest step of every 4" in tab.one("#feeder").text
    assert tab.slide(0) == "Step from 14 Jan 01:30 UTC"  # Both cars charge throughout.
    tab.one("#agent-inspector input").send_keys("late")
    tab.until(lambda: "asks for 10.00 kWh at up to 4 kW" in tab.one(".list").text)


def test_request_allocation_and_use_at_the_start_of_a_step(small):
    facts = Facts(run(small([("a", 18, "00:00", "08:00", 20, 10)], room_kw=4), **PLAIN))
    assert messages.opening_kw(facts, ["agg-18"])[:, 0, 1] == pytest.approx([10, 4, 4], abs=0.011)


def test_limits_broken_are_counted_in_full_and_listed_up_to_a_cap(small, monkeypatch):
    monkeypatch.setattr(verdict, "MAX_VIOLATIONS", 1)
    scenario = small([("a", 18, "00:00", "08:00", 15, 10)], room_kw=4)
    facts = Facts(run(scenario, allocator="unlimited", scheduler="immediate"))
    assert "Charging breaks or worsens a limit 3 times" in verdict.verdict(facts)
    assert "the first 1 of 3" in verdict.broken(facts)
    assert "1,867.50 kW" in verdict.broken(facts)


def test_the_layout_gives_each_bus_its_own_place_and_crosses_no_lines():
    rng = random.Random(0)
    branches = [(rng.randrange(max(0, bus - 12), bus), bus) for bus in range(1, 450)]
    places, parents = feeder.layout(452, [*branches, (5, 400), (17, 300), (450, 451)], [0])
    assert [bus for bus, parent in enumerate(parents) if parent < 0] == [0, 450]
    owners = {place: bus for bus, place in enumerate(places)}
    assert len(owners) == 452
    for bus, parent in enumerate(parents):
        if parent >= 0:
            column, row = places[parent]
            assert places[bus][0] == column + 1
            for passed in range(row + 1, places[bus][1] + 1):
                assert owners.setdefault((column, passed), parent) == parent


def test_the_command_rewrites_the_same_page_without_the_solvers(stored, tmp_path):
    folder = shutil.copytree(stored.folder, tmp_path / "moved")
    (folder / "report.html").write_text("stale")
    code = "from evcoord.experiments.cli import main; main(['report', 'moved'])"
    command = [sys.executable, "-X", "importtime", "-c", code]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert not {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()} & {"pandapower", "numba"}
    assert load_run(folder).files.names() == stored.files.names()
    assert bool((folder / "report.html").read_bytes() == (stored.folder / "report.html").read_bytes())
    assert "report_s" in stored.summary["timings"]


def test_a_damaged_folder_keeps_its_earlier_report(stored, tmp_path, capsys):
    folder = shutil.copytree(stored.folder, tmp_path / "damaged")
    (folder / "events.parquet").write_text("cut short")
    with pytest.raises(SystemExit, match="2"):
        main(["report", str(folder)])
    assert "events.parquet is damaged" in capsys.readouterr().err
    assert (folder / "report.html").stat().st_size == (stored.folder / "report.html").stat().st_size


@pytest.mark.parametrize("wanted", [True, False])
def test_saving_follows_the_setting(small, tmp_path, wanted):
    saved = run(small(CARS, output__report=wanted), **PLAIN).save(tmp_path / "saved")
    assert (saved.folder / "report.html").exists() == wanted


def test_the_mouse_reads_a_step_zooms_every_chart_and_opens_a_car(stored, tab):
    tab.open(render(stored))

    point_at = tab.point_at
    point_at("#load-and-price .nsewdrag").move_by_offset(50, 0).perform()
    tab.until(lambda: "Step from 14 Jan 04:00 UTC" in "".join(tab.each(".hoverlayer")))
    assert "1,857.5" in "".join(tab.each(".hoverlayer"))
    point_at("#sessions .point:last-child").click().perform()
    tab.until(lambda: tab.each(".list td:nth-child(3)")[0] == "late")
    point_at("#losses .nsewdrag").click_and_hold().move_by_offset(200, 0).release().perform()
    starts = ("#voltage .js-plotly-plot, #sessions .js-plotly-plot", "e.layout.xaxis.range[0]")
    tab.until(lambda: tab.each(*starts) == pytest.approx([4, 4], abs=0.05))
    point_at("#losses .nsewdrag").double_click().perform()
    tab.until(lambda: tab.each(*starts) == [0, 0])


def test_fairness_and_savings_by_hand(small, tab):
    cars = [("full", 2, "00:00", "04:00", 4, 4), ("half", 3, "00:00", "01:00", 8, 4)]
    scenario = small(cars, {"00:00": 0.3, "01:00": 0.1}, output__baseline=True, policy__objective="cost")
    result = run(scenario, allocator="proportional", scheduler="cheapest")
    assert result.summary["fairness"] == pytest.approx(1.5**2 / (2 * 1.25))
    tab.open(render(result))
    assert tab.each("#satisfaction td")[:4] == ["This run", "75.00%", "0.9000", "1"]
    assert tab.each("#satisfaction .js-plotly-plot", "e.data[0].y") == [[50, 100]]
    # One car moves 4 kWh from 0.3 to 0.1; the other cannot move.
    assert tab.each("#savings td:nth-child(-n+2)") == ["Request met, USD", "0.80", "Left short, USD", "0.00"]
    assert tab.each("#loading, #control") == []


def test_streets_transformers_and_switchings_on_449_nodes(tmp_path, tab):
    rows = [f"{bus},2026-01-14T18:00,2026-01-14T19:00,{kwh},5" for bus, kwh in (("f3j", 1), ("f7b", 10))]
    (tmp_path / "cars.csv").write_text("\n".join(["bus,arrival,departure,energy_kwh,max_kw", *rows]))
    keys = {
        "network": {"feeder": "houses449", "capacitors_kvar": {"4": 50}, "tap_positions": 3},
        "time": {"start": "2026-01-14T18:00", "hours": 2},
        "fleet.sessions": tmp_path / "cars.csv",
        "limits.substation_kw": 900,
        "policy": PLAIN,
        "output": {"optimum": False, "beside": {MARKUP: {"policy": {"scheduler": "edf"}}}},
    }
    result = run(Scenario(settings=keys))
    tab.open(render(result))
    assert tab.each("#verdict th") == ["Figure", "This run", MARKUP, "Uncoordinated"]
    assert "Substation limit, 900 kW" in tab.each("#load-and-price .legendtext")
    assert tab.each(".streets > div", "e.firstChild.textContent") == [f"f{n}a, from bus {9 + n}" for n in range(1, 23)]
    assert tab.each(".streets > div", "e.querySelectorAll('.bus').length") == [19] * 22
    assert len({title.split(":")[0] for title in tab.each(".bus title")}) == 449
    assert tab.each("#satisfaction .js-plotly-plot", "[e.data[0].x, e.data[0].y]")[1] == [["f7a", "f3a"], [50, 100]]
    assert "in 22 transformers" in tab.one("#loading").text
    action = "switched in 50 kvar at bus 4, raised the tap from 1 to 1.05 pu"
    assert tab.each("#control td")[:2] == ["14 Jan 18:00:00 UTC", action]
    assert f"2026-01-14 18:00:00 {action}" in result.explain("dno")


def test_a_street_tied_to_another_stays_in_the_main_diagram():
    parents, transformers = [-1, 0, 1, 0, 3, 0, 5, 0, 7], [(0, 1), (3, 0), (0, 5), (0, 7)]
    assert feeder.streets(parents, [(6, 8)], transformers) == [[1, 2], [3, 4]]


def test_limits_and_switchings_in_words():
    assert limit_of({"limit": "grid_kw", "limit_bound": -50}) == "the feeder's export limit (grid_kw = 50)"
    named = {"limit": "current_a", "limit_bound": 200, "limit_bus": "line 1/2"}
    assert limit_of(named) == "the current limit of line 1/2 (current_a = 200)"
    controls = [{"capacitors_kvar": kvar, "tap": tap} for kvar, tap in (({"4": 50}, 1), ({"4": 50}, 1), ({}, 0.95))]
    lowered = "switched out 50 kvar at bus 4, lowered the tap from 1 to 0.95 pu"
    assert list(switchings(controls)) == ["switched in 50 kvar at bus 4", "", lowered]
