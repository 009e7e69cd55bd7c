"""`explain` and `log` on cases worked by hand."""

import json
import re
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from conftest import small_scenario

from evcoord.agents.policies import Behaviour
from evcoord.experiments import InputError, Scenario, load_run, run
from evcoord.experiments.cli import main

PRICES = {"00:00": 0.3, "02:00": 0.1, "04:00": 0.3}
RULES = {"policy__allocator": "proportional", "policy__scheduler": "fcfs"}
COMMAND = [sys.executable, "-c", "from evcoord.experiments.cli import main; main()"]


@pytest.fixture(scope="module")
def queue(tmp_path_factory):
    """Room for one car: a charges from 00:00 to 01:00, and b, there from 00:15, until 02:00."""
    folder = tmp_path_factory.mktemp("queue")
    cars = [("a", 2, "00:00", "06:00", 7, 7), ("b", 2, "00:15", "06:00", 7, 7)]
    return run(small_scenario(folder, cars, room_kw=7.01, **RULES), out=folder / "run")


@pytest.fixture
def log(queue, capsys):
    def call(*options):
        with pytest.raises(SystemExit) as end:
            main(["log", str(queue.folder), *options])
        out, err = capsys.readouterr()
        return end.value.code, out.splitlines(), err

    return call


@pytest.mark.parametrize("scheduler", ["cheapest", "ga"])
@pytest.mark.parametrize("baseline", [False, True])
def test_a_wait_for_price(small, scheduler, baseline):
    keys = {"policy__scheduler": scheduler, "policy__objective": "cost", "output__baseline": baseline}
    story = run(small([("a", 2, "00:00", "06:00", 14, 7)], PRICES, **keys)).explain("a")
    assert "From 00:00 to 02:00 (2 h) it waited to use a cheaper hour (the price was 0.3 " in story
    assert "From 02:00 to 04:00 (2 h) it charged at 7 kW." in story
    assert re.search(r"paid 1.40 \S+ Charging at once would have cost 4.20 \S+ so it saved 2.80", story)
    assert "limit" not in story


@pytest.mark.slow
@pytest.mark.parametrize(("allocator", "scheduler"), [("proportional", "fcfs"), ("pso", "ga")])
def test_a_wait_for_a_voltage_limit_names_its_bus(small, allocator, scheduler):
    net = pandapower.networks.case33bw()
    net.load.scaling = 0.5
    pp.create_load(net, 16, p_mw=0.02)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert net.res_bus.vm_pu.idxmin() == 17  # the car at bus 17 is held back by bus 18, beyond it
    scenario = small([("a", 17, "00:00", "06:00", 40, 50)], limits__v_min_pu=float(net.res_bus.vm_pu.min()))
    story = run(scenario, allocator=allocator, scheduler=scheduler).explain("a")
    found = re.search(r"From 00:00 .* at ([\d.]+).* kW .*the lower voltage limit at bus 18 ", story)
    assert float(found[1]) == pytest.approx(20, abs=0.2)
    assert "demand" not in story
    assert "cheaper" not in story


@pytest.mark.parametrize(("allocator", "scheduler"), [("proportional", "fcfs"), ("pso", "ga")])
def test_a_wait_for_a_demand_limit(small, allocator, scheduler):
    result = run(small([("a", 2, "00:00", "06:00", 7, 7)], room_kw=4), allocator=allocator, scheduler=scheduler)
    cause = "because the allocation was too small: the DNO was bound by the feeder's demand limit (grid_kw = 1861.5)"
    assert re.search(rf"From 00:00 to \S+ \(1 h 45 min\) it charged at 4 kW {re.escape(cause)}", result.explain("a"))
    assert "voltage" not in result.explain("a")


def test_a_wait_for_other_cars(queue):
    assert re.search(r"From 00:15 to 01:00 \(45 min\) it .* because other cars went first", queue.explain("b"))
    assert "because" not in queue.explain("a")
    assert queue.explain("s1") == queue.explain("b")


def test_a_curtailment(small):
    class Generous:
        def allocate(self, view):
            return view.ceiling_kw

    result = run(small([("a", 2, "00:00", "06:00", 7, 7)], room_kw=4, **RULES), allocator=Generous)
    assert "at 4 kW because the DNO curtailed it for the feeder's demand limit" in result.explain("a")
    assert re.search(r"It curtailed \d+ times for the feeder's demand limit", result.explain("dno"))
    assert re.search(r"It was curtailed \d+ times for the feeder's demand limit", result.explain("agg-2"))


def test_a_wait_that_the_scheduler_does_not_explain_is_not_guessed_at(small):
    class Late:
        def schedule(self, view):
            return view.max_kw * (view.time.hour >= 2)

    story = run(small([("a", 2, "00:00", "06:00", 7, 7)], PRICES, **RULES), scheduler=Late).explain("a")
    assert "From 00:00 to 02:00 (2 h) it waited because the scheduler chose so" in story


def test_sessions_that_end_in_each_way(small):
    class Drivers:
        def decide(self, view):
            return Behaviour(early_h=3.0 * (view.evs[0] == "early"), obeys=view.evs[0] != "deaf")

    cars = [
        ("early", 2, "00:00", "04:00", 14, 7),
        ("deaf", 3, "00:00", "04:00", 7, 7),
        ("greedy", 4, "00:00", "01:00", 20, 7),
        ("late", 5, "07:00", "12:00", 14, 7),
        ("twice", 6, "00:00", "02:00", 7, 7),
        ("twice", 7, "03:00", "06:00", 14, 7),
        ("full", 8, "00:00", "02:00", 0, 7),
    ]
    tell = run(small(cars, **RULES), driver=Drivers).explain
    assert "It left at 01:00, 3 h before it said it would.\nIt was 7.00 kWh short." in tell("early")
    assert "It ignored its set-points" in tell("deaf")
    assert "Its request was met at 01:00." in tell("deaf")
    assert "13.00 kWh short. Its charger could give at most 7.00 kWh" in tell("greedy")
    assert "From 07:00 to 08:00 (1 h) it charged at 7 kW.\nIt was still plugged in" in tell("late")
    first, second = tell("twice").split("\n\n")
    assert "aggregator agg-6" in first
    assert "From 00:00 to 01:00" in first
    assert "From 03:00 to 05:00" in second
    assert "From 00:00" not in second
    assert "It got 0.00 kWh, waited 0 s" in tell("full")
    assert "Left short: s2." in tell("agg-4")


def test_the_hour_that_comes_twice(small, tmp_path):
    scenario = small([], time__start="2026-10-25T00:00", time__zone="Europe/Berlin", **RULES)
    (tmp_path / "sessions.csv").write_text(
        "session,ev,bus,arrival,departure,energy_kwh,max_kw\ns,a,2,2026-10-25T02:30+02:00,2026-10-25T05:00+01:00,7,7\n"
    )
    assert "From 02:30 +0200 to 02:30 +0100 (1 h) it charged at 7 kW." in run(scenario).explain("a")


def test_the_stories_of_an_aggregator_and_the_dno(queue):
    story = queue.explain("agg-2")
    assert "agg-2 served 2 sessions at bus 2, with the scheduler fcfs." in story
    assert "14.00 of the 14.00 kWh asked, for 2.80" in story
    assert "0.75 car-hours because other cars went first" in story
    story = queue.explain("dno")
    assert f"took {(queue.events.kind == 'request').sum()} requests from 1 aggregator " in story
    assert "the feeder's demand limit" in story


def test_optimisers_log_their_searches(small):
    cars = [(f"v{n}", (18, 33, 14)[n % 3], "00:00", f"0{3 + n % 4}:00", 10 + n, 7) for n in range(9)]
    result = run(small(cars, PRICES, room_kw=25))
    searches = result.events[result.events.kind == "search"]
    assert "dno" in set(searches.sender)
    assert searches.sender.str.startswith("agg").any()
    for detail in map(json.loads, searches.detail):
        assert detail["iterations"] >= 1
        assert detail["final_objective"] <= detail["first_objective"] + 1e-9
    assert re.search(r"It searched \d+ times? \(pso\), for [\d,]+ iterations in \d+\.\d\d s", result.explain("dno"))


def test_an_unknown_agent_is_refused(queue):
    with pytest.raises(InputError, match="agg-2"):
        queue.explain("agg2")


def test_json_lines_hold_the_same_as_the_table(queue, log):
    events, entries = load_run(queue.folder).events, [json.loads(line) for line in log("--json")[1]]
    assert [entry["seq"] for entry in entries] == events.seq.tolist()
    assert [entry["time"] for entry in entries] == [time.isoformat() for time in events.time]
    assert [entry["detail"] for entry in entries] == [json.loads(detail) for detail in events.detail]
    assert len(log()[1]) == len(events)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--kind plug_in", ["a plug_in", "b plug_in"]),
        ("--kind plug_in,unplug --agent b", ["b plug_in", "b unplug"]),
        ("--kind plug_in --from 00:15 --to 0:15", ["b plug_in"]),
        ("--kind plug_in --to 00:00", ["a plug_in"]),
        ("--kind plug_in --kind charged --to 2026-01-14T01:00", ["a plug_in", "b plug_in", "a charged"]),
        ("--kind plug_in --from 2026-01-14T01:10+01:00", ["b plug_in"]),
        ("--kind curtail", []),
    ],
)
def test_filters(log, options, expected):
    code, lines, _ = log("--json", *options.split())
    assert (code, [f"{entry['sender']} {entry['kind']}" for entry in map(json.loads, lines)]) == (0, expected)


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ("--kind setpont", "setpoint"),
        ("--agent agg2", "agg-2"),
        ("--from noon", "18:30"),
        ("--from 2026-01-14T03:00 --to 2026-01-14T01:00", "swap"),
    ],
)
def test_bad_filters(log, options, hint):
    code, lines, err = log(*options.split())
    assert (code, lines) == (2, [])
    assert hint in err


def test_a_policy_s_notes_reach_the_log(small):
    class Noting:
        def schedule(self, view):
            view.note(cars=np.int64(len(view.sessions)), need=view.need_kwh)
            return view.fill(view.arrival_h)

    events = run(small([("a", 2, "00:00", "02:00", 7, 7)], **RULES), scheduler=Noting).events
    assert json.loads(events[events.kind == "note"].detail.iloc[0]) == {"cars": 1, "need": [7]}


@pytest.mark.parametrize("arguments", [("log",), ("log", "--kind", "plug_in"), ("explain", "b")])
def test_a_closed_pipe_ends_quietly(queue, arguments):
    line = [*COMMAND, arguments[0], queue.folder, *arguments[1:]]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


@pytest.mark.parametrize("arguments", [("log", "--agent", "b"), ("explain", "b"), ("explain", "dno")])
def test_nothing_heavy_is_imported(queue, arguments):
    line = [sys.executable, "-X", "importtime", *COMMAND[1:], arguments[0], queue.folder, *arguments[1:]]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +([\w.]+)$", done.stderr, re.MULTILINE))
    assert "pyarrow" in imported
    assert not imported & {"pandapower", "numba", "pandas", "mesa"}


@pytest.mark.parametrize("scheduler", ["ga", "milp", "levelling"])
def test_each_story_has_the_charging_and_discharging_of_the_tables(scheduler):
    keys = {"fleet.size": 8, "v2g.share": 0.5, "policy.objective": "cost", "battery.taper_soc": 0.8}
    result = run(Scenario(settings=keys | {"output": {"baseline": False, "optimum": False}}), scheduler=scheduler)
    for session in result.sessions.session:
        own, story = result.charging[result.charging.session == session], result.explain(session)
        for start, end, kwh in re.findall(r"From (\S+) (?:on \S+ )?to (\S+) .* \((\S+) kWh in all", story):
            since = own.start.dt.strftime("%H:%M:%S")
            inside = (since >= start) & (since < end) if start < end else (since >= start) | (since < end)
            inside &= since != f"{end}:00"[:8]
            hours = (own.end - own.start).dt.total_seconds() / 3600
            assert float(kwh) == pytest.approx((own.kw * hours)[inside].sum(), abs=0.006)
            own = own[~inside]
        for verb, part in (("charged", own[own.kw > 0]), ("discharged", own[own.kw < 0])):
            spans = re.findall(rf"\((?:(\d+) h)? ?(?:(\d+) min)?(?:(\d+) s)?\) it {verb} ", story)
            told_s = sum(3600 * int(h or 0) + 60 * int(m or 0) + int(s or 0) for h, m, s in spans)
            assert told_s == pytest.approx((part.end - part.start).dt.total_seconds().sum(), abs=30 * len(spans))
