"""A preset of habits: a data file in which each number has its basis and its source."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Generic, Literal, TypeVar

from pydantic import AfterValidator, Field

from evcoord.experiments.errors import InputError, Problems, suggest
from evcoord.experiments.scenario.bundled import bundled
from evcoord.experiments.scenario.file_keys import MAX_AMBIENT_C
from evcoord.experiments.scenario.layers import Table, read_toml
from evcoord.experiments.scenario.validation import validated
from evcoord.experiments.scenario.values import Number, Section, Share

QUANTILES = (0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99)
DAY_BEGINS_H = 4
_Value = TypeVar("_Value")


def _quantiles(hours: tuple[float, ...]) -> tuple[float, ...]:
    if len(hours) != len(QUANTILES) or any(low > high for low, high in pairwise(hours)):
        raise ValueError(f"must be {len(QUANTILES)} rising numbers, the quantiles at 1, 10, 20, ... 90 and 99 %")
    return hours


_Positive = Annotated[Number, Field(gt=0)]
_Small = Annotated[Number, Field(ge=0, le=3)]
_Celsius = Annotated[Number, Field(ge=-MAX_AMBIENT_C, le=MAX_AMBIENT_C)]
_Clock = Annotated[Number, Field(ge=DAY_BEGINS_H, le=DAY_BEGINS_H + 24)]
_Clocks = Annotated[tuple[_Clock, ...], AfterValidator(_quantiles)]
_Lengths = Annotated[tuple[Annotated[Number, Field(ge=0)], ...], AfterValidator(_quantiles)]


class Entry(Section, Generic[_Value]):
    value: _Value
    basis: Literal["measured", "assumed"] = "assumed"
    source: str = "the user's"


class ByDay(Section, Generic[_Value]):
    weekday: _Value
    weekend: _Value

    def on(self, weekend: bool) -> _Value:
        return self.weekend if weekend else self.weekday


class _PlugIn(Section):
    margin: _Positive
    exponent: _Positive


class _Use(Section):
    kwh_per_km: _Small
    per_battery_kwh: _Small


class _Weather(Section):
    cold_c: _Celsius
    per_cold_k: Share
    hot_c: _Celsius
    per_hot_k: Share


class _Air(Section):
    january: _Celsius
    july: _Celsius


class _Battery(Section):
    kwh: _Positive
    share: _Positive = 1


class _Charger(Section):
    kw: _Positive
    share: _Positive = 1


class Preset(Section):
    """`configs/habits/norway.toml` explains each entry."""

    km_per_day: Entry[_Positive]
    driver_sigma: Entry[_Small]
    day_sigma: Entry[_Small]
    home_day_share: Entry[ByDay[Annotated[Number, Field(ge=0, lt=1)]]]
    leave_h: Entry[ByDay[_Clocks]]
    return_h: Entry[ByDay[_Clocks]]
    own_hours_share: Entry[Share]
    stop_share: Entry[ByDay[Share]]
    stop_h: Entry[ByDay[_Clocks]]
    stop_length_h: Entry[_Lengths]
    plug_in: Entry[_PlugIn]
    use: Entry[_Use]
    weather: Entry[_Weather]
    air_c: Entry[_Air]
    batteries: Entry[Annotated[tuple[_Battery, ...], Field(min_length=1)]]
    chargers: Entry[Annotated[tuple[_Charger, ...], Field(min_length=1)]]
    three_phase_kw: Entry[_Positive]


def presets() -> dict[str, Path]:
    return bundled("habits", ".toml")


def is_preset(habits: str | None) -> bool:
    """Anything else is a log."""
    return habits is not None and (habits in presets() or habits.lower().endswith(".toml"))


def path_of(habits: str) -> Path:
    path = presets().get(habits, Path(habits))
    if not path.is_file():
        fix = "a path is relative to the file that names it" if path.suffix else suggest(path.name, presets())
        raise InputError(f"fleet.habits: there is no preset or file {path if path.suffix else path.name}; {fix}")
    return path


def read_preset(habits: str) -> Preset:
    path, problems = path_of(habits), Problems()
    preset = validated(Preset, _entries(path), problems)
    if problems or preset is None:
        # A bad entry is dropped and then found missing, which would only repeat its fault.
        faults = [problem for problem in problems if " is missing; " not in problem] or problems
        raise InputError(*(f"{path}: {fault}" for fault in faults))
    return preset


def _entries(path: Path) -> Table:
    table = read_toml(path)
    parent = table.pop("extends", None)
    own = {name: one if isinstance(one, dict) and "value" in one else {"value": one} for name, one in table.items()}
    if parent is None:
        return own
    if not isinstance(parent, str) or parent not in presets():
        raise InputError(f"{path}: extends must name a bundled preset; {suggest(str(parent), presets())}")
    # What was measured in one place is only assumed of another.
    return {name: entry | {"basis": "assumed"} for name, entry in _entries(presets()[parent]).items()} | own


def fleet_defaults(habits: str) -> Table:
    """The keys of `fleet` whose defaults follow from the habits. A log gets the cars of `gb`, at the usual 7.4 kW."""
    try:
        preset = read_preset(habits if is_preset(habits) else "gb")
    except InputError:  # It is reported with the scenario's other problems.
        preset = read_preset("gb")
    cars = [
        {"battery_kwh": battery.kwh, "max_kw": charger.kw, "share": battery.share * charger.share}
        for battery in preset.batteries.value
        for charger in preset.chargers.value
    ]
    of_any_habits = {"soc_requested": [1, 1], "carry_over": True, "nested": True}
    return {"cars": cars, "three_phase_kw": preset.three_phase_kw.value, **of_any_habits}
