"""Messages that are late, lost or repeated, and agents that are out."""

import json

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from pytest import approx
from test_invariants import ODD_WORLD, UNSHRUNK, broken_limits, check_sessions, fleets, hours, simulate, worlds

from evcoord.agents.policies import Behaviour
from evcoord.experiments import InputError, load_run, run
from evcoord.experiments.cli import main

RULES = {"allocator": "proportional", "scheduler": "llf"}
links = st.fixed_dictionaries(
    {
        "delay_s": st.sampled_from([0, 5, 200, 2000]),
        "jitter_s": st.sampled_from([60, 0, 400]),
        "loss_share": st.sampled_from([0.2, 0.6, 0.01]),
        "duplicate_share": st.sampled_from([0, 0.5]),
        "fallback_share": st.sampled_from([0.5, 0, 1]),
        "outages": st.sampled_from([[], [{"agent": "dno", "start": "00:20", "hours": 0.9}]]),
    }
)


def spans(result):
    """(start, end, kW) of each stretch, in seconds from the start."""
    table = result.charging
    return [approx(row) for row in zip(hours(table.start) * 3600, hours(table.end) * 3600, table.kw, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize("policies", [RULES, {"allocator": "pso", "scheduler": "ga"}], ids=["rules", "searches"])
@settings(max_examples=7, phases=UNSHRUNK)
@given(fleet=fleets(), world=worlds, links=links)
def test_no_link_is_bad_enough_to_break_a_limit(tmp_path_factory, policies, fleet, world, links):
    result = simulate(tmp_path_factory, fleet, world | {"links": links}, **policies)
    check_sessions(result, fleet, world["prices"])
    assert result.summary["violations"] == broken_limits(result, fleet, world) == 0


def test_the_same_seed_loses_the_same_messages(tmp_path_factory):
    fleet, world = [(18, 0, 7200, 20, 22), (33, 50, 7000, 20, 22)], ODD_WORLD | {"links": {"loss_share": 0.3}}
    one, same, other = (simulate(tmp_path_factory, fleet, world, seed=seed, **RULES).events for seed in (1, 1, 2))
    assert_frame_equal(one, same)
    assert list(one.kind) != list(other.kind)


def test_perfect_links_change_nothing(small):
    cars = [("a", 18, "00:10", "04:00", 10, 7), ("b", 17, "00:20", "04:00", 10, 7)]
    plain, said = (run(small(cars, room_kw=9, **keys)) for keys in ({}, {"links": {"fallback_share": 0.1}}))
    assert_frame_equal(plain.events, said.events)
    assert plain.summary["messages_lost"] == plain.summary["fallbacks"] == 0


def test_a_car_starts_after_four_delays(small):
    """Plug-in, request, allocation and set-point take 10 s each, and 1 kWh at 6 kW takes 600 s."""
    keys = {"links": {"delay_s": 10, "fallback_share": 0}}
    assert spans(run(small([("a", 18, "00:10", "04:00", 1, 6)], **keys), **RULES)) == [(640, 1240, 6)]


def test_with_the_dno_out_a_car_gets_the_fallback_level(small, tmp_path, capsys):
    """Half of 8 kW of room for two hours is 8 kWh. The last 3 kWh come at the car's 6 kW."""
    keys = {"links": {"outages": [{"agent": "dno", "start": "00:00", "hours": 2}]}, "output.report": True}
    result = run(small([("a", 2, "00:00", "04:00", 11, 6)], room_kw=8, **keys), out=tmp_path / "run", **RULES)
    assert list(result.grid.ev_kw[:6]) == approx([4, 4, 4, 4, 6, 0], abs=0.03)
    assert result.summary["fallbacks"] == (result.events.kind == "fallback").sum() > 0
    lost = result.events[result.events.kind == "lost"]
    assert {json.loads(detail)["why"] for detail in lost.detail} == {"outage"}
    assert set(result.events.set_index("seq").kind[lost.cause]) <= {"request", "load_report"}
    for command, words in [
        (["explain", "a"], "because its aggregator had no answer from the DNO"),
        (["explain", "agg-2"], "fell back, and asked again"),
        (["explain", "dno"], "because the receiver was out"),
        (["log", "--kind", "fallback"], "no answer from the DNO; keeps to 4"),
    ]:
        with pytest.raises(SystemExit):
            main([command[0], str(result.folder), *command[1:]])
        assert words in capsys.readouterr().out
    page = (load_run(result.folder).folder / "report.html").read_text()
    assert f"{len(lost):,} messages did not arrive" in page
    assert "dno is out for 2 h from 00:00." in page


def test_a_set_point_expires_while_the_aggregator_is_out(small):
    keys = {"links": {"outages": [{"agent": "agg-2", "start": "00:10", "hours": 1}]}}
    result = run(small([("a", 2, "00:00", "04:00", 5, 6)], **keys), **RULES)
    assert spans(result) == [(0, 1800, 6), (4200, 5400, 6)]


def test_with_every_message_lost_nothing_is_drawn_and_the_car_is_reported(small):
    result = run(small([("a", 2, "00:00", "01:00", 5, 6)], links={"loss_share": 1}), **RULES)
    assert (result.summary["energy_kwh"], result.summary["sessions_short"]) == (0, 1)


@pytest.mark.parametrize(
    ("outage", "words"),
    [
        ({"agent": "agg-3", "start": "01:00", "hours": 1}, "agg-2"),
        ({"agent": "dno", "start": "noon", "hours": 1}, "write a time as"),
        ({"agent": "dno", "start": "1:", "hours": 1}, "write a time as"),
        ({"agent": "dno", "start": "2027-01-01T00:00", "hours": 1}, "outside the run"),
    ],
)
def test_a_bad_outage_is_refused(small, outage, words):
    with pytest.raises(InputError, match=words):
        run(small([("a", 2, "00:00", "01:00", 5, 6)], links={"outages": [outage]}))


def test_a_lost_curtail_is_sent_again(small):
    class Some:
        def decide(self, view):
            return Behaviour(obeys=view.evs[0] != "deaf")

    cars = [("a", 18, "00:00", "08:00", 70, 7), ("deaf", 17, "00:40", "08:00", 70, 7)]
    repeated = 0
    for seed in range(8):
        result = run(
            small(cars, room_kw=9, links__loss_share=0.3, time__hours=1), driver=Some, scheduler="llf", seed=seed
        )
        cuts = result.events[result.events.kind == "curtail"]
        curtailed = result.events[result.events.cause.isin(cuts.seq) & (result.events.kind == "setpoint")]
        for lost in cuts[cuts.seq.isin(result.events.cause[result.events.kind == "lost"])].itertuples():
            soon = (cuts.time > lost.time) & (cuts.time <= lost.time + pd.Timedelta(seconds=10))
            repeated += 1
            obeyed = (curtailed.time <= lost.time).any()  # An earlier copy had got through.
            assert soon.any() or (cuts.time == lost.time).sum() > 1 or obeyed
    assert repeated
