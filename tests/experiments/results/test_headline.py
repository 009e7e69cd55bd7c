"""One definition of the headline figures and their caveats, in `run`, `compare`, `sweep` and `capacity`."""

import html
import re
from pathlib import Path

import pandas as pd
import pytest
from conftest import prepare
from pytest import approx

from evcoord.experiments import Scenario, capacity, compare, load_sweep, run, sweep
from evcoord.experiments.cli import main
from evcoord.experiments.results import headline
from evcoord.experiments.results.headline import caveats, figures, several
from evcoord.experiments.results.headline.layout import parts
from evcoord.experiments.results.primary import primary_phases

RULE = {"policy__allocator": "proportional", "policy__scheduler": "llf"}
CARS = [("a", 2, "00:00", "04:00", 7, 7), ("b", 3, "00:00", "04:00", 7, 7)]
PRICES = {"00:00": 0.3, "02:00": 0.1}
TINY = ["fleet.size=2", "time.hours=4", "time.start=2026-01-14T15:00", "output.optimum=false", "policy.scheduler=llf"]
COMMANDS = {
    "run": ([], []),
    "compare": (["edf", "fcfs"], ["comparison.csv"]),
    "sweep": (
        ["--vary", "policy.allocator=proportional,unlimited", "--seeds", "1", "--workers", "0"],
        ["results.csv", "means.csv", "differences.csv", "aggregators.csv"],
    ),
    "capacity": (
        ["--policy", "llf", "--seeds", "1", "--max-evs", "2", "--short-share", "0.9", "--workers", "0"],
        ["capacity.csv", "means.csv"],
    ),
}
SERVICES = """
new circuit.c basekv=12.47 bus1=source mvasc3=1e6 mvasc1=1e6
new line.main bus1=source bus2=pole length=1 units=km normamps=400
new transformer.tb phases=1 windings=3 buses=[pole.2 xb.1.0 xb.0.2] kvs=[7.2 0.12 0.12] kvas=[25 25 25]
~ xhl=2 xht=2 xlt=1
new transformer.tc phases=1 windings=3 buses=[pole.3 xc.1.0 xc.0.2] kvs=[7.2 0.12 0.12] kvas=[25 25 25]
~ xhl=2 xht=2 xlt=1
new line.drop phases=2 bus1=xc.1.2 bus2=house.1.2 length=0.01 units=km normamps=200
new load.b phases=1 bus1=xb.1.2 kv=0.24 kw=2
new load.c phases=1 bus1=house.1.2 kv=0.24 kw=2
set voltagebases=[12.47 0.208]
calcvoltagebases
"""


@pytest.fixture
def everywhere(tmp_path, capsys):
    """What a command prints, its page, and each of its tables of results."""

    def outputs(name, *settings):
        flags, tables = COMMANDS[name]
        sets = [word for one in (*TINY, "policy.allocator=proportional", *settings) for word in ("--set", one)]
        with pytest.raises(SystemExit, match="0"):
            main([name, *flags, *sets, "--out", str(tmp_path / name)])
        page = html.unescape((tmp_path / name / "report.html").read_text("utf-8").partition("</main>")[0])
        return capsys.readouterr().out, page, [pd.read_csv(tmp_path / name / table) for table in tables]

    return outputs


@pytest.fixture
def transformer(tmp_path):
    """100 kVA, with nothing but a load of 1 kW and this much PV behind it."""

    def scenario(small, cars, pv_kw=0, **keys):
        import pandapower as pp

        net = pp.create_empty_network()
        high, low = pp.create_bus(net, 20, name="high"), pp.create_bus(net, 0.4, name="low")
        pp.create_ext_grid(net, high)
        pp.create_transformer_from_parameters(net, high, low, 0.1, 20, 0.4, 0.001, 0.01, 0, 0, name="t")
        pp.create_load(net, low, 0.001)
        if pv_kw:
            pp.create_sgen(net, low, pv_kw / 1000)
        pp.to_json(net, str(tmp_path / "net.json"))
        keys |= {"network__feeder": tmp_path / "net.json", "load__scale": 1}
        return small(cars, load__shapes={"residential": tmp_path / "flat.csv"}, **keys)

    return scenario


@pytest.mark.parametrize("name", COMMANDS)
def test_a_new_caveat_and_a_new_figure_reach_every_output(name, everywhere, monkeypatch):
    new = caveats.where("currency", "Prices in {currency} were made up.")
    monkeypatch.setattr(caveats, "CAVEATS", [*caveats.CAVEATS, new])
    moons = figures.Figure("moons", "Moons", ".1f", of=lambda run: 77.7)
    monkeypatch.setattr(figures, "FIGURES", [*figures.FIGURES, moons])
    printed, page, tables = everywhere(name)
    for text in (printed, page):
        assert "Prices in USD were made up." in text and "Moons" in text and "77.7" in text
        assert "No line has a rating" in text  # Baran and Wu give none.
    for table in tables:
        assert table.caveats.str.contains("Prices in USD were made up.").all()
        assert table.caveats.str.contains("No line has a rating").all()
    assert all(table.moons.eq(77.7).all() for table in tables[:1])


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.parametrize(
    ("scale", "said"), [(1.15, r"base load alone.* 0\.8\d+ pu at bus 18"), (3.8, r"has no solution in \d+ steps")]
)
def test_what_the_base_load_breaks_is_never_shown_as_no_limit_broken(name, scale, said, everywhere):
    printed, page, tables = everywhere(name, f"load.scale={scale}")
    assert re.search(said, printed) and re.search(said, page)
    assert all(table.caveats.str.contains(said).all() for table in tables)
    assert name == "capacity" or "Limits broken by base load" in page


def test_a_caveat_marks_only_the_rows_that_have_it(small):
    result = sweep(small(CARS, **RULE), {"load.scale": [0.5, 1.2]}, 2, workers=0)
    assert result.table.caveats.str.contains("base load").tolist() == [False, False, True, True]
    assert result.differences.caveats.str.contains("this setting: The base load alone").all()
    page = result._repr_html_()
    assert "<td>0.5</td><td></td>" in page and "<td>1.2</td><td>[1]</td>" in page
    assert "[1] load.scale=1.2: The base load alone" in page


def test_a_caveat_with_many_numbers_is_told_once_at_its_gravest():
    counts = [3, 1200, 5, 40, 0]
    runs = {several.Who("llf", seed): headline.record({"messages_lost": n}) for seed, n in enumerate(counts)}
    said = "llf on seed 1: 1,200 messages were lost. (Likewise, with other numbers, in 3 more of the 5 runs.)"
    assert several.said_of(runs)["caveats"] == said


def test_a_sweep_of_an_earlier_release_gains_its_caveats():
    table = load_sweep(Path(__file__).parents[2] / "release/sweep").table
    assert table.caveats.str.contains("still plugged in at the end").all()


def test_capacity_says_when_the_base_load_is_the_cause(small, transformer):
    fleet = {"fleet__sessions": "", "fleet__size": 1, "time__start": "2026-01-14T13:00", "time__hours": 24}
    found = capacity(small([], load__scale=1.2, **fleet), ["proportional+llf"], 1, workers=0).means.iloc[0]
    assert (found["median"], found.fails_by) == (0, "drivers short, as the base load alone breaks a limit")
    found = capacity(transformer(small, [], 205, **fleet), ["uncoordinated"], 1, max_evs=1, workers=0).table.iloc[0]
    assert found.evs == 1 and found.max_loading_pct == approx(204, abs=0.1)
    assert "the loading reaches 204 % in transformer t" in found.caveats


def test_the_whole_bill_names_the_winner(small):
    keys = {"load__scale": 0, "tariff__demand_charge_per_kw": 10, "policy__objective": "cost", "output__optimum": True}
    result = compare(small(CARS, {"00:00": 0.1, "01:00": 0.3}, **keys), ["uncoordinated", "pso+ga"])
    # 14 kWh at 0.1 with a peak of 14 kW; or 3.5 kW for four hours.
    assert result.table.bill["uncoordinated"] == approx(1.4 + 140)
    header, rows, _ = result.worded()
    bills = {row[0]: row[header.index("Whole bill, USD")] for row in rows}
    assert (bills["uncoordinated"], bills["optimum"]) == ("141.40", "38.50")
    assert "pso+ga is best on whole bill" in " ".join(result.findings())
    assert "energy cost" not in " ".join(result.findings())


def test_one_optimum_one_gap_and_an_objective_that_is_a_sum_of_money(small):
    keys = {"policy__wait_value_per_h": 1, "policy__allocator": "proportional", "output__optimum": True}
    result = run(small(CARS, PRICES, **keys), scheduler="cheapest")
    # Two hours' wait saves each car 1.4 and costs it 2, so the optimum charges at once.
    rows = {label: cells for label, *cells in headline.rows(result.summary)}
    assert rows["Objective, USD"] == ["5.40", "4.20"]
    assert (rows["Energy cost, USD"], rows["Value of waiting, USD"]) == (["1.40", "4.20"], ["4.00", "0.00"])
    said = " ".join(headline.remarks(result.summary))
    assert "1.40 for energy + 4.00 for waiting = 5.40 USD. An hour's wait counts as 1.00 USD" in said
    assert re.findall(r"[\d.]+%", said) == ["28.57%"] == rows["Gap to the optimum"][:1]
    assert "The optimum pays more for energy" in said
    assert result.files.frame("yardsticks").objective_optimum_ev_kw[:2].tolist() == approx([14, 14], abs=1e-3)
    assert (result.summary["gap"], result.summary["optimum"]["cost"]) == approx((0, 1.4), abs=1e-4)


def test_policies_with_different_objectives_each_have_their_optimum(small):
    keys = {"policy__wait_value_per_h": 1, "output__optimum": True, **RULE}
    result = compare(small(CARS, PRICES, **keys), ["llf", "cheapest+cost"])
    header, rows, remarks = result.worded()
    least = {row[0]: row[header.index("Energy cost, USD")] for row in rows[2:]}
    assert least == {"optimum for llf": "4.20", "optimum for cheapest+cost": "1.40"}
    assert any("do not compare" in line for line in remarks) and "objective" not in " ".join(result.findings())


def test_an_overload_counts_once_for_its_two_sides(small, transformer):
    result = run(transformer(small, [("a", "low", "00:00", "04:00", 225, 150)]), allocator="unlimited", scheduler="llf")
    rows = dict(headline.rows(result.summary))
    # 151 kW through 100 kVA, for an hour and a half.
    assert (rows["Limits broken by EVs"], len(result.violations)) == ("3", 6)
    assert (rows["Highest loading, %"], rows["Most loaded asset"]) == ("151.0", "transformer t")
    assert "Peak export, kW" not in rows


def test_power_that_flows_back_is_shown(small, transformer):
    summary = run(transformer(small, [("a", "low", "00:00", "04:00", 1, 1)], 205, **RULE)).summary
    rows = dict(headline.rows(summary))
    assert (rows["Peak export, kW"], rows["Limits broken by base load"]) == ("204", "16")
    assert summary["max_vm_pu"] == approx(1 + 2.04 * 0.001 / 100, abs=1e-7)  # The rise is P x R.


def test_cars_behind_split_phase_services_count_under_their_primary_phase(small, tmp_path):
    from evcoord.experiments.report.facts import Facts
    from evcoord.experiments.report.sections.phases import phases

    (tmp_path / "services.dss").write_text(SERVICES)
    cars = [("b", "xb", "00:00", "04:00", 3, 3), *((ev, "house", "00:00", "04:00", 5, 3) for ev in "cd")]
    result = run(small(cars, network__feeder=tmp_path / "services.dss", load__shapes={}, **RULE))
    cells = re.findall(r"<td[^>]*>(.*?)</td>", phases(Facts(result)))
    rows = [cells[at : at + 6] for at in range(0, len(cells), 6)]
    assert [row[:4] for row in rows] == [["a", "0", "0", "0.0"], ["b", "1", "0", "3.0"], ["c", "2", "0", "10.0"]]
    assert [row[5].rpartition(" ")[2] for row in rows] == ["-", "xb", "house"]
    assert {row[4].rpartition(" ")[2] for row in rows} <= {"source", "pole"}


def test_regulators_are_not_taken_for_services():
    feeder = prepare(Scenario("unbalanced")).setup.grid.feeder
    assert primary_phases(feeder) == list(feeder.phases)


def test_a_wide_table_goes_on_in_even_parts():
    assert parts([10, 5, 5], 1, 20) == [[0, 1, 2]]
    assert parts([10, 10, 10, 10, 10], 1, 40) == [[0, 1, 2], [0, 3, 4]]
