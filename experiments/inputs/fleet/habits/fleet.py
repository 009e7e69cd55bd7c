"""The sessions of a run with `fleet.habits`."""

from collections.abc import Sequence
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from evcoord.agents.forecast import EARLIER_DAYS
from evcoord.agents.physics.session import SOC_DUST
from evcoord.agents.physics.timeline import HOUR_US, Timeline
from evcoord.agents.streams import stream
from evcoord.experiments.errors import InputError
from evcoord.experiments.inputs.kept import Kept
from evcoord.experiments.readers.times.zones import Micros, as_times, to_us
from evcoord.experiments.scenario.keys import MAX_SESSIONS, Keys
from evcoord.network import Feeder
from evcoord.network.arrays import Floats

from ..chargers import circuit_of, with_chargers
from ..draws import uniform
from ..from_file import Past, Taken
from ..phases import on_shares
from .batteries import RESERVE_SOC, Charging, plugged_in
from .homes import homes_of
from .living import Air, lived, seasons
from .log import Log, doubts, learn, resampled, with_drivers
from .preset import Preset, is_preset, path_of, read_preset
from .stays import days_of

_MOST_CAR_DAYS = 8_000_000
"""About 2 GB while they are drawn."""
_MUCH_ELSEWHERE_SHARE = {Preset: 0.25, Log: 0.05}
"""Of the energy driven. A preset's long trips need other chargers, but a log's energy was all taken at its own."""
_ENOUGH_TO_JUDGE = 200
"""With fewer plug-ins, one long trip could make up that share."""


def read_habits(keys: Keys) -> Preset | Log:
    assert keys.fleet.habits
    return read_preset(keys.fleet.habits) if is_preset(keys.fleet.habits) else learn(path_of(keys.fleet.habits), keys)


def with_habits(
    keys: Keys,
    timeline: Timeline | None,
    feeder: Feeder,
    buses: Sequence[str],
    ambient_c: Floats | None,
    notes: list[str],
    kept: Kept,
) -> Taken:
    """`ambient_c` is (steps,), where a file gives it. With no timeline, only the habits are checked."""
    habits, nothing, size = kept.once(read_habits, keys), pd.DataFrame({"ev": [], "bus": []}), keys.fleet.size
    if timeline is None:
        return Taken(nothing, nothing)
    if size * len(days_of(timeline)) > _MOST_CAR_DAYS:
        most = _MOST_CAR_DAYS // len(days_of(timeline))
        raise InputError(f"fleet.size: fleet.habits can draw at most {most:,} cars for this time.hours; lower one")
    if keys.fleet.soc_requested[0] <= RESERVE_SOC:
        raise InputError(f"fleet.soc_requested must be above {RESERVE_SOC}, which drivers with habits keep in reserve")
    cars = _cars(keys, homes_of(size, buses, feeder, keys.seed))
    cars = with_drivers(habits, cars, keys.seed) if isinstance(habits, Log) else cars
    cars = on_shares(cars, keys, feeder, {"home": buses})
    cars = cars.assign(stored_kw=_stored_kw(cars, keys, feeder))
    if isinstance(habits, Log):
        stays = resampled(habits, cars, timeline, keys.seed)
        notes += habits.notes
        account, warnings = habits.account, doubts(habits, size, timeline)
    else:
        air_c = _air(habits, keys, timeline, ambient_c)
        stays = lived(habits, cars, timeline, keys.seed, air_c)
        notes.append(
            _about_preset(habits, keys, air_c(to_us(timeline.start) + np.arange(timeline.steps) * timeline.step_us))
        )
        account, warnings = None, []

    charging, start_us = Charging(keys.battery.taper_soc), to_us(timeline.start)
    plug_ins = plugged_in(stays, cars, charging)
    plug_ins = plug_ins[plug_ins.arrival_us < start_us + timeline.end_us]
    # Each car counts its own, so that neither a longer run nor a larger fleet changes an id.
    number = (plug_ins.departure_us > start_us).groupby(plug_ins.car).cumsum()
    during = _charged_until(plug_ins.assign(number=number)[number > 0], cars, charging, start_us)
    if len(during) > MAX_SESSIONS:
        raise InputError(f"fleet.size and time.hours give over {MAX_SESSIONS:,} sessions; lower one")
    notes += _about_cars(cars, during, keys, start_us)
    return Taken(
        _sessions(during, cars, keys),
        nothing,
        account,
        buses=frozenset(buses),
        past=partial(_past, plug_ins[plug_ins.arrival_us < start_us], cars, keys, timeline),
        warnings=(*warnings, *_about_elsewhere(plug_ins, type(habits), notes)),
    )


def _cars(keys: Keys, homes: pd.DataFrame) -> pd.DataFrame:
    """A car for each home, drawn one by one, so that a larger fleet begins with the same."""
    kinds = keys.fleet.cars
    kind_draws, soc_draws = stream(keys.seed, "habits", "cars").random((len(homes), 2)).T
    shares = np.cumsum([kind.share for kind in kinds])
    kind = np.searchsorted(shares / shares[-1], kind_draws)
    names = pd.Series([f"ev{number:04}" for number in range(1, len(homes) + 1)], dtype=object)
    return homes.assign(
        ev=names,
        session=names + "-home-",
        battery_kwh=np.array([one.battery_kwh for one in kinds], float)[kind],
        max_kw=np.array([one.max_kw for one in kinds], float)[kind],
        soc_requested=uniform(keys.fleet.soc_requested, soc_draws),
    )


def _stored_kw(cars: pd.DataFrame, keys: Keys, feeder: Feeder) -> Floats:
    """At the current that each charger really offers, so that no request is more than its stay allows."""
    offered = with_chargers(
        cars.drop(columns="phase", errors="ignore").assign(session=cars.ev, soc_arrival=0.0), keys, feeder, []
    )
    circuit = circuit_of(keys)
    efficiency = circuit.stored_kw(cars.max_kw, cars.battery_kwh) / cars.max_kw if circuit else keys.fleet.efficiency
    return np.asarray(offered.max_kw * efficiency, float)


def _air(preset: Preset, keys: Keys, timeline: Timeline, ambient_c: Floats | None) -> Air:
    given_c = ambient_c if keys.fleet.air_c == "auto" else np.full(timeline.steps, keys.fleet.air_c)
    if given_c is None:
        return seasons(preset)

    def air_c(time_us: Micros) -> Floats:
        return given_c[((time_us - to_us(timeline.start)) // timeline.step_us).clip(0, timeline.steps - 1)]

    return air_c


def _charged_until(plug_ins: pd.DataFrame, cars: pd.DataFrame, charging: Charging, start_us: int) -> pd.DataFrame:
    """A car that is plugged in at the start has charged since it came. Asking in full, all would make a false peak."""
    fills_per_h = (cars.stored_kw / cars.battery_kwh).to_numpy()[plug_ins.car]
    before_h = (start_us - plug_ins.arrival_us.to_numpy()) / HOUR_US
    reached_soc = charging.soc_after(plug_ins.soc_arrival.to_numpy(), before_h * fills_per_h)
    soc = plug_ins.soc_arrival.mask(before_h > 0, np.minimum(reached_soc, plug_ins.soc_departure))
    return plug_ins.assign(soc_arrival=soc)


def _sessions(plug_ins: pd.DataFrame, cars: pd.DataFrame, keys: Keys) -> pd.DataFrame:
    """In the columns of a sessions file."""
    columns = cars.columns.intersection(["session", "ev", "bus", "phase", "battery_kwh", "max_kw"])
    table = cars[columns].iloc[plug_ins.car].reset_index(drop=True)
    codes, numbers = pd.factorize(plug_ins.number)
    gain_soc = (plug_ins.soc_departure - plug_ins.soc_arrival).to_numpy()
    departure = as_times(plug_ins.departure_us.to_numpy())
    return table.assign(
        session=table.session + np.array(list(map(str, numbers)), object)[codes],
        arrival=as_times(plug_ins.arrival_us.to_numpy()),
        departure=departure,
        stated_departure=departure,
        energy_kwh=gain_soc * table.battery_kwh / keys.fleet.efficiency,
        soc_arrival=plug_ins.soc_arrival.to_numpy(),
        trip_kwh=plug_ins.trip_kwh.to_numpy(),
        preference="",
    )


def _past(before: pd.DataFrame, cars: pd.DataFrame, keys: Keys, timeline: Timeline) -> Past:
    """What the same cars did before the run."""
    since = timeline.start - timedelta(days=EARLIER_DAYS)
    before = before[before.arrival_us >= to_us(since)]
    return Past(_sessions(before.assign(number=before.groupby("car").cumcount()), cars, keys), since)


def _about_preset(preset: Preset, keys: Keys, air_c: Floats) -> str:
    measured = sum(entry.basis == "measured" for _, entry in preset)
    return (
        f"fleet.habits = {Path(str(keys.fleet.habits)).name}: {preset.km_per_day.value:g} km a day at a mean of "
        f"{air_c.mean():.0f} °C (see fleet.air_c). Entries measured there: "
        f"{measured} of {len(list(preset))}, the rest being assumed; a log of your own drivers is better"
    )


def _about_cars(cars: pd.DataFrame, during: pd.DataFrame, keys: Keys, start_us: int) -> list[str]:
    if not len(cars):
        return []
    logged = ", or the log's own; a battery is enlarged to hold its driver's largest session" * ("driver" in cars)
    notes = [
        f"the cars have a mean of {cars.battery_kwh.mean():.0f} kWh and {cars.max_kw.mean():.1f} kW, and charge to "
        f"{cars.soc_requested.mean():.0%}, by fleet.cars and fleet.soc_requested{logged}"
    ]
    if hurried := int((during.soc_departure < cars.soc_requested.to_numpy()[during.car] - SOC_DUST).sum()):
        notes.append(f"{hurried:,} stays are too short to finish, and ask for full power; any cut leaves them short")
    if early := int((during.arrival_us < start_us).sum()):
        notes.append(f"{early:,} cars are plugged in at the start, and have charged at full power until then")
    return notes


def _about_elsewhere(plug_ins: pd.DataFrame, kind: type, notes: list[str]) -> list[str]:
    """A note, or if it is much, a warning."""
    elsewhere_kwh = plug_ins.elsewhere_kwh.sum()
    share = elsewhere_kwh / max(elsewhere_kwh + plug_ins.trip_kwh.sum(), 1e-9)
    said = f"{share:.0%} of what the cars drive is charged away from the feeder"
    if share > _MUCH_ELSEWHERE_SHARE[kind] and len(plug_ins) >= _ENOUGH_TO_JUDGE:
        return [
            f"{said}, since their batteries are too small or their chargers too slow for these habits; see fleet.cars"
        ]
    notes += [f"{said}, on trips that their batteries cannot cover"] * bool(share >= 0.005)
    return []
