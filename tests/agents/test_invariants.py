"""What holds for any fleet under any built-in policy, worked out again from the stretches of charging."""

import numpy as np
import pandas as pd
import pytest
from conftest import DAY, NOMINAL_KW, small_scenario
from hypothesis import Phase, example, given, seed, settings
from hypothesis import strategies as st
from ieee33_reference import loads, sweep
from pandas.testing import assert_frame_equal
from pytest import approx

from evcoord.agents.policies.catalogue import BUILT_IN
from evcoord.experiments import run

START = pd.Timestamp(DAY, tz="UTC")
HOURS = 2
EXAMPLES = 3
UNSHRUNK = [Phase.explicit, Phase.generate]


def clock(seconds):
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def fleets(earliest_s=0):
    car = st.tuples(
        st.sampled_from([18, 17, 33, 7, 2, 1]),
        st.sampled_from([t for t in (0, 600, 1799, 1800, 3600, 7199) if t >= earliest_s])
        | st.integers(earliest_s, 7199),
        st.sampled_from([7200, 3600, 1800, 600, 1, 30_000]) | st.integers(1, 7200),
        st.sampled_from([10, 3.5, 0, 1e-7, 0.005, 150, 900]) | st.floats(0, 40),
        st.sampled_from([7, 3.3, 0.1, 22, 350]),
    )
    return st.lists(car, min_size=3, max_size=10)


worlds = st.fixed_dictionaries(
    {
        "prices": st.lists(st.sampled_from([0.3, 0.1, 0, -0.2, 2]), min_size=4, max_size=4),
        "room_kw": st.sampled_from([10, None, 0.01, 0, -5, 300]),
        "load__scale": st.sampled_from([1.1, 0.5, 1.2]),
        "network__aggregators": st.sampled_from(["per-bus", "per-bus", "single", {"far": ["17", "33"]}]),
        "policy__objective": st.sampled_from(["both", "cost", "wait"]),
    }
)
ODD_FLEET = [
    *((bus, 0, 7200, 150, 350) for bus in (18, 33, 2)),
    (18, 0, 1800, 3.5, 7),
    (18, 1800, 1, 10, 22),
    (17, 1800, 3600, 0, 7),
    (17, 600, 600, 1e-7, 7),
    (17, 601, 30_000, 900, 0.1),
    (33, 1799, 3000, 20, 22),
]
ODD_WORLD = {"prices": [0.3, -0.2, 0.1, 0], "room_kw": 300, "load__scale": 1.1, "network__aggregators": "per-bus"}


def simulate(folders, fleet, world, **policies):
    cars = [(f"ev{n}", bus, clock(at), clock(at + stay), *rest) for n, (bus, at, stay, *rest) in enumerate(fleet)]
    prices = {clock(1800 * step)[:5]: price for step, price in enumerate(world["prices"])}
    return run(
        small_scenario(folders.mktemp("fleet"), cars, time__hours=HOURS, **world | {"prices": prices}), **policies
    )


def hours(times):
    return ((times - START) / pd.Timedelta(hours=1)).to_numpy(float)


def check_sessions(result, fleet, prices):
    sessions, total_kwh = result.sessions.set_index("session"), 0.0
    assert len(sessions) == len(fleet)
    for n, (_, arrival_s, stay_s, need_kwh, max_kw) in enumerate(fleet):
        own, session = result.charging[result.charging.session == f"s{n}"], sessions.loc[f"s{n}"]
        start, end, kw = hours(own.start), hours(own.end), own.kw.to_numpy()
        edges = [arrival_s / 3600, *np.column_stack([start, end]).ravel(), min((arrival_s + stay_s) / 3600, HOURS)]
        assert (np.diff(edges) > -1e-12).all()
        assert ((kw > 0) & (kw <= max_kw)).all()
        steps_h = np.arange(4)[:, None] / 2
        kwh = np.maximum(np.minimum(end, steps_h + 0.5) - np.maximum(start, steps_h), 0) @ kw
        assert kwh.sum() <= need_kwh + 1e-6
        assert (session.delivered_kwh, session.cost) == approx((kwh.sum(), kwh @ prices), abs=3e-6)
        assert session.delivered_kwh + session.unmet_kwh == approx(need_kwh, abs=3e-6)
        assert 0 <= session.wait_h <= stay_s / 3600 + 1e-9
        total_kwh += kwh.sum()
    totals = [result.summary["energy_kwh"], result.grid.ev_kw.sum() / 2, result.buses.ev_kw.sum() / 2]
    assert totals == approx([total_kwh] * 3, abs=3e-5)


def broken_limits(result, fleet, world):
    """The number of steps and limits that cars break or worsen at some instant; checks the extremes on the way."""
    start, end = hours(result.charging.start), hours(result.charging.end)
    instants = np.unique([*start, *end, 0, 0.5, 1, 1.5, HOURS])[:-1, None]
    at_bus = np.eye(33)[[fleet[int(session[1:])][0] - 1 for session in result.charging.session]]
    ev_kw = ((start <= instants) & (instants < end)) * result.charging.kw.to_numpy() @ at_bus
    base_kw, base_kvar = loads(world["load__scale"])
    vm_pu, total_kw = sweep(base_kw + ev_kw, base_kvar), ev_kw.sum(axis=1)
    assert result.summary["min_vm_pu"] == approx(vm_pu.min(), abs=1e-7)
    assert result.summary["peak_kw"] == approx(NOMINAL_KW * world["load__scale"] + total_kw.max())
    room_kw = np.inf if world["room_kw"] is None else max(world["room_kw"], 0)
    broken = np.column_stack([vm_pu < np.minimum(sweep(base_kw, base_kvar), 0.9) - 1e-7, total_kw > room_kw + 1e-9])
    return pd.DataFrame(broken).groupby(instants[:, 0] // 0.5).any().to_numpy().sum()


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", BUILT_IN["scheduler"])
@pytest.mark.parametrize("allocator", BUILT_IN["allocator"])
def test_physics_and_limits(tmp_path_factory, allocator, scheduler):
    @seed(f"{allocator} {scheduler}")  # so that each pair meets other fleets
    @settings(max_examples=EXAMPLES, phases=UNSHRUNK)
    @given(fleets(), worlds)
    @example(ODD_FLEET, ODD_WORLD)
    def check(fleet, world):
        result = simulate(tmp_path_factory, fleet, world, allocator=allocator, scheduler=scheduler)
        check_sessions(result, fleet, world["prices"])
        assert result.summary["violations"] == broken_limits(result, fleet, world)
        assert result.summary["violations"] == 0 or allocator in ("unlimited", "dimming")  # whose floors come first
        assert result.summary["clipped"] == 0
        if world["network__aggregators"] == "per-bus" and allocator not in (
            "delegated",
            "dimming",
        ):  # they rely on the check
            assert "curtail" not in set(result.events.kind)

    check()


@settings(max_examples=3, phases=UNSHRUNK)
@given(fleet=fleets(), world=worlds)
@example(fleet=ODD_FLEET, world=ODD_WORLD)
def test_the_same_seed_gives_the_same_tables(tmp_path_factory, fleet, world):
    one, other = (simulate(tmp_path_factory, fleet, world, seed=3) for _ in range(2))
    for table in ("sessions", "charging", "buses", "grid", "events"):
        assert_frame_equal(getattr(one, table), getattr(other, table), check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize(("allocator", "scheduler"), [("pso", "ga"), ("pso", "cheapest"), ("proportional", "llf")])
@settings(max_examples=3, phases=UNSHRUNK)
@given(later=fleets(earliest_s=2700), world=worlds)
@example(later=[(bus, 2700, 3000, 90, 350) for bus in (3, 18, 25)], world=ODD_WORLD)
def test_later_arrivals_change_nothing_before_they_come(tmp_path_factory, allocator, scheduler, later, world):
    cut = START + pd.Timedelta(seconds=2700)

    def past(fleet):
        result = simulate(tmp_path_factory, fleet, world, allocator=allocator, scheduler=scheduler)
        charging = result.charging[result.charging.start < cut]
        return result.events[result.events.time < cut], charging.assign(end=charging.end.clip(upper=cut))

    for one, other in zip(past(ODD_FLEET), past(ODD_FLEET + later), strict=True):
        assert one.to_csv(index=False) == other.to_csv(index=False)
