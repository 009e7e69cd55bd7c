"""Every scenario key, with its default, its bounds and its meaning. The defaults are the two-stage study."""

import math
from datetime import date, datetime
from itertools import pairwise
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, ConfigDict, Field, PlainValidator, field_validator, model_validator

from .file_keys import (
    MAX_AMBIENT_C,
    CarbonKeys,
    MeterKeys,
    PowerKeys,
    PriceKeys,
    SeriesKeys,
    SessionKeys,
    ShapeKeys,
    known_zone,
)
from .site_keys import AmountOrFile, LimitKw, SiteKeys, SiteName
from .values import (
    UNSET,
    Bids,
    Buses,
    Cap,
    Clock,
    Count,
    Efficiency,
    Name,
    Number,
    PhaseShares,
    Range,
    Section,
    Share,
    Weight,
)

MAX_STEPS = 200_000
MAX_SESSIONS = 2_000_000
LIMITS_KW = ("residential_kw", "commercial_kw", "industrial_kw", "grid_kw", "substation_kw")
"""Those that may vary in time."""


class Time(Section):
    start: datetime = Field(default=datetime(2026, 1, 14, 8), description="In `zone`, unless it has an offset")
    zone: str = Field(default="UTC", description="An IANA zone; also that of times in files that name none")
    hours: Number = Field(default=24, gt=0, le=1e6, description="Elapsed hours; a whole number of steps")
    step_minutes: Number = Field(
        default=30, ge=0.5, le=1440, description="Prices, base load and allocations change once a step"
    )

    @field_validator("start", mode="before")
    @classmethod
    def _a_time(cls, value: Any) -> Any:
        try:
            time = datetime.fromisoformat(value.isoformat() if isinstance(value, date) else value)
        except (TypeError, ValueError):
            raise ValueError("must be an ISO time such as 2026-01-14T08:00") from None
        if not 1900 <= time.year <= 2200:
            raise ValueError("must be between the years 1900 and 2200")
        return time

    @field_validator("zone")
    @classmethod
    def _a_zone(cls, zone: str) -> str:
        return known_zone(zone)

    @model_validator(mode="after")
    def _whole_steps(self) -> Self:
        steps = self.hours * 60 / self.step_minutes
        if steps > MAX_STEPS:
            raise ValueError(f"hours and step_minutes give {steps:,.0f} steps; the most is {MAX_STEPS:,}")
        if abs(steps - round(steps)) > 1e-6 or steps < 0.5:
            raise ValueError(f"hours = {self.hours:g} is not a whole number of steps of {self.step_minutes:g} minutes")
        if self.start.tzinfo is None:
            local = self.start.replace(tzinfo=ZoneInfo(self.zone))
            if local.utcoffset() != local.replace(fold=1).utcoffset():
                raise ValueError(f"start falls in a clock change in {self.zone}; write it with its offset, like +01:00")
        return self


class Generator(Section):
    bus: Name
    max_kw: Number = Field(gt=0)
    max_kvar: Number = Field(default=0, ge=0)
    min_power_factor: Efficiency = 0.9
    price_per_kwh: Number = 0


class Upgrade(Section):
    transformer: Name | None = None
    kva: Weight | None = None
    line: Name | None = None
    parallel: Count = Field(default=1, ge=1, le=100)
    rating_a: Weight | None = None
    r_ohm_per_km: Weight | None = None
    x_ohm_per_km: Weight | None = None

    @model_validator(mode="after")
    def _one_asset(self) -> Self:
        given = self.model_dump(exclude_defaults=True).keys()
        if given != {"transformer", "kva"} and not (
            "line" in given and len(given) > 1 and not given & {"transformer", "kva"}
        ):
            raise ValueError(
                "give transformer and kva, or line and any of parallel, rating_a, r_ohm_per_km and x_ohm_per_km"
            )
        return self


class Network(Section):
    feeder: str = Field(default="ieee33", description="A named feeder, or a .json, .m or .dss file")
    aggregators: Literal["per-bus", "per-transformer", "zones", "single"] | dict[str, Buses] = Field(
        default="per-bus", description='`per-bus`, `per-transformer`, `zones`, `single`, or name = ["bus", ...]'
    )
    controls: Literal["live", "frozen"] = Field(
        default="live",
        description="The feeder's own regulators and capacitor controls: `live`, or `frozen` as it has them",
    )
    capacitors_kvar: dict[str, Annotated[Number, Field(ge=0)]] = Field(
        default={},
        description="Table of bus = kvar, which the DNO switches in, in this order, while the voltage is low",
    )
    tap_positions: Count = Field(
        default=1, ge=1, le=65, description="Of the substation's tap changer, an odd number; 1 is none"
    )
    tap_range_pu: Number = Field(default=0.05, gt=0, le=0.2, description="The last position either way")
    generators: tuple[Generator, ...] = Field(
        default=(),
        description="Each with bus, max_kw, max_kvar, min_power_factor and price_per_kwh; a scheduler dispatches them",
    )

    upgrades: tuple[Upgrade, ...] = Field(
        default=(), description="Each with transformer and kva, or line and parallel, rating_a or its ohms a km"
    )

    @field_validator("tap_positions")
    @classmethod
    def _one_neutral(cls, positions: int) -> int:
        if positions % 2 == 0:
            raise ValueError("must be odd, so that the middle position is neutral")
        return positions


class Load(Section):
    scale: Number = Field(default=1, ge=0, description="Multiplies the feeder's nominal load")
    classes: dict[str, Buses] = Field(
        default={}, description='Table of class = ["bus", ...]; other buses are `residential`'
    )
    shapes: dict[str, str] = Field(
        default={},
        description="Table of class = bundled shape or file; it scales P and Q. A class with none is constant",
    )
    meters: Annotated[str | None, UNSET] = Field(
        default=None, description="A file with a column for each bus, node or load it replaces"
    )
    household_kwh: Number = Field(
        default=0, ge=0, le=100_000, description="Makes each residential load a synthetic house that uses this a year"
    )
    leave_out: tuple[Literal["chargers", "heat_pumps", "storage"], ...] = Field(
        default=(), description="Takes the feeder's own `chargers`, `heat_pumps` or `storage` out of the base load"
    )


class Homes(Section):
    ev_share: Annotated[Annotated[Number, Field(ge=0, le=10)] | None, UNSET] = Field(
        default=None, description="Cars for each of the feeder's homes, in place of `fleet.size`"
    )
    heat_pump_share: Share = Field(default=0, description="Share of the homes that get a heat pump")
    pv_share: Share = Field(default=0, description="Share of the homes that get PV")
    kw_each: Annotated[Weight | None, UNSET] = Field(
        default=None,
        description="Nominal load of one home; by default a load up to 15 kW is one, and a larger has 4 kW each",
    )
    at: dict[str, Annotated[Count, Field(ge=0, le=100_000)]] = Field(
        default={}, description="Table of bus = its homes, in place of those found there"
    )
    heat_pump_kw: Weight = Field(default=1.7, description="Each one's mean draw in the morning peak, at 0 °C")
    january_c: Number = Field(default=0, ge=-50, le=50, description="The mean air, with no file in `thermal.ambient_c`")
    july_c: Number = Field(default=18, ge=-50, le=50, description="Likewise")
    pv_kw: Weight = Field(default=5, description="The size of each")
    pv: Annotated[str | None, UNSET] = Field(
        default=None, description="A file of its output or of weather; by default a clear sky"
    )
    latitude: Number = Field(default=51, ge=-90, le=90, description="Of that sky")
    pv_file: ShapeKeys = Field(default=ShapeKeys(), description="How `pv` is read")

    @property
    def in_use(self) -> bool:
        return self.ev_share is not None or bool(self.heat_pump_share or self.pv_share)


class Limits(Section):
    v_min_pu: Number = Field(default=0.9, ge=0, le=1.2, description="Lowest voltage at any bus")
    v_max_pu: Number = Field(default=1.1, ge=0.8, le=2, description="Highest voltage at any bus")
    residential_kw: LimitKw = Field(
        default=math.inf,
        description="On the sum of the class's load, cars included: a number, a file or windows; `inf` is none",
    )
    commercial_kw: LimitKw = Field(default=math.inf, description="The same for the class `commercial`")
    industrial_kw: LimitKw = Field(default=math.inf, description="Likewise")
    grid_kw: LimitKw = Field(default=math.inf, description="On the sum of all load, without losses")
    substation_kw: LimitKw = Field(default=math.inf, description="On what the substation supplies, losses included")
    current_a: Cap = Field(default=math.inf, description="In every line whose current the feeder reports")
    loading_pct: Cap = Field(default=100, description="Of every line and transformer that has a rating")

    @model_validator(mode="after")
    def _a_band(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError("v_min_pu must be below v_max_pu")
        return self


def _celsius_or_file(value: Any) -> float | str:
    if isinstance(value, str) or (type(value) in (int, float) and abs(value) <= MAX_AMBIENT_C):
        return value if isinstance(value, str) else float(value)
    raise ValueError(f"must be a file, or a number of °C within {MAX_AMBIENT_C} of zero")


def _celsius_or_auto(value: Any) -> float | str:
    if value == "auto" or (type(value) in (int, float) and abs(value) <= MAX_AMBIENT_C):
        return _celsius_or_file(value)
    raise ValueError(f"must be auto, or a number of °C within {MAX_AMBIENT_C} of zero; thermal.ambient_c takes a file")


class Thermal(Section):
    """Of every transformer. The defaults are those of IEC 60076-7 for a distribution transformer."""

    ambient_c: Annotated[float | str, PlainValidator(_celsius_or_file)] = Field(
        default=20.0, description="The air around the transformers in °C, or a file of it"
    )
    oil_rise_k: Number = Field(default=55, gt=0, le=200, description="Top oil over ambient, at rated load")
    gradient_k: Number = Field(default=23, gt=0, le=200, description="Hot spot over top oil, at rated load")
    loss_ratio: Number = Field(default=5, gt=0, le=1e4, description="Load loss at rated load over no-load loss")
    oil_exponent: Number = Field(default=0.8, gt=0, le=2, description="The standard's x")
    winding_exponent: Number = Field(default=1.6, gt=0, le=3, description="The standard's y")
    oil_minutes: Number = Field(default=180, gt=0, description="Time constant of the oil")
    winding_minutes: Number = Field(default=4, gt=0, description="Time constant of the winding")
    ageing: Literal["iec", "ieee"] = Field(
        default="iec", description="Of ordinary paper, after `iec`, or of thermally upgraded paper, after `ieee`"
    )
    k11: Number = Field(default=1, gt=0, le=10, description="The standard's constant of that name")
    k21: Number = Field(default=1, ge=1, le=10, description="Likewise")
    k22: Number = Field(default=2, gt=0, le=10, description="Likewise")


class Car(Section):
    battery_kwh: Number = Field(gt=0)
    max_kw: Number = Field(gt=0)
    share: Number = Field(default=1, gt=0)
    soc_start: Share = 0.85
    soc_least: Share = 0.15
    range_km: Number = Field(default=64.4, gt=0)
    """A trip this long takes the battery from `soc_start` to `soc_least`."""

    @model_validator(mode="after")
    def _a_trip_drains(self) -> Self:
        if self.soc_least > self.soc_start:
            raise ValueError(f"soc_least = {self.soc_least:g} must not be above soc_start = {self.soc_start:g}")
        return self


class Trip(Section):
    """A normal distribution of distance, cut off at zero."""

    mean_km: Number = Field(default=40, ge=0)
    sd_km: Number = Field(default=20, ge=0)


class Spread(Section):
    """A normal distribution of clock hours, cut off at both ends."""

    mean_h: Number = Field(ge=0, le=48)
    sd_h: Number = Field(ge=0)
    earliest_h: Number = Field(ge=0, le=48)
    latest_h: Number = Field(ge=0, le=48)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if not self.earliest_h <= self.mean_h <= self.latest_h:
            ends = f"earliest_h = {self.earliest_h:g} and latest_h = {self.latest_h:g}"
            raise ValueError(f"mean_h = {self.mean_h:g} must lie between {ends}")
        return self


def _hours(mean_h: float, sd_h: float, earliest_h: float, latest_h: float, description: str) -> Any:
    return Field(Spread(mean_h=mean_h, sd_h=sd_h, earliest_h=earliest_h, latest_h=latest_h), description=description)


class Waypoint(Section):
    time: Clock
    soc: Share


class Fleet(Section):
    size: Count = Field(default=992, ge=0, le=MAX_SESSIONS // 2, description="Cars in the generated fleet")
    nested: bool = Field(
        default=False, description="Draw the cars so that a larger size keeps those of a smaller, as `capacity` does"
    )
    sessions: str | None = Field(default=None, description="A sessions file, which replaces the generated fleet")
    habits: Annotated[str | None, UNSET] = Field(
        default=None, description="Drivers who live from day to day: `gb`, `de`, `us`, `norway`, or a log to learn from"
    )
    air_c: Annotated[float | str, PlainValidator(_celsius_or_auto)] = Field(
        default="auto",
        description="The °C in which a preset's cars drive; `auto` is `thermal.ambient_c`, or its season",
    )
    share: Efficiency = Field(
        default=1, description="Share of a sessions file's EVs that take part, evenly through the file"
    )
    bid: Bids = Field(default=(1, 1), description="A session with no bid of its own draws one between these")
    efficiency: Efficiency = Field(default=0.9, description="Energy stored for each kWh at the meter")
    power_factor: Efficiency = Field(default=1, description="Of every car; below 1 it draws kvar as it charges")
    three_phase_kw: Cap = Field(
        default=math.inf, description="A car rated above this is on all three phases, where its bus has them"
    )
    cars: tuple[Car, ...] = Field(
        default=(
            Car(battery_kwh=10.5, max_kw=3.3, share=352),
            Car(battery_kwh=19.2, max_kw=6.6, share=328),
            Car(battery_kwh=20.7, max_kw=7.2, share=312),
        ),
        min_length=1,
        description="The kinds of car; shares are relative",
    )
    c_rate: Number = Field(default=0, ge=0, description="Rating in kW for each kWh of battery; 0 keeps each `max_kw`")
    fast_share: Share = Field(default=0, description="Share of cars that are rated at `fast_c_rate` instead")
    fast_c_rate: Number = Field(default=2, gt=0, description="Their kW for each kWh of battery")
    pattern: Literal["commute", "overnight"] = Field(
        default="commute",
        description="`commute` follows the home and work keys; `overnight` is one stay within 18:00 to 08:00",
    )
    overnight_soc_mean: Share = Field(
        default=0.3, description="Arrival SoC under `overnight` is normal, and cut off at `soc_arrival`"
    )
    overnight_soc_sd: Share = Field(default=0.2, description="Its standard deviation")
    home_share: Share = Field(default=0.53, description="Share who charge only at home")
    work_share: Share = Field(default=0.14, description="Share who charge only at work; the rest charge at both")
    home_buses: Buses = Field(default=(), description="Where homes are; empty for every residential bus with load")
    work_buses: Buses = Field(
        default=(), description="Where workplaces are; empty for the other buses with load, or all"
    )
    by_load: bool = Field(default=False, description="With no buses named, generated cars follow each bus's load")
    phase_shares: PhaseShares = Field(
        default=(), description="Shares of the generated cars on phases a, b and c, which then sit on load nodes"
    )
    home_arrival: Spread = _hours(18.5, 2.5, 13, 24, "Clock hours, normal and cut off at both ends")
    home_departure: Spread = _hours(7, 0.75, 5, 8, "On the next day")
    work_arrival: Spread = _hours(9, 1, 8, 12, "Clock hours")
    work_departure: Spread = _hours(17, 1, 15, 20, "On the same day")
    soc_from: Literal["uniform", "trip"] = Field(
        default="uniform", description="Arrival SoC: `uniform` draws it from `soc_arrival`; `trip` follows the distance"
    )
    trip: Trip = Field(default=Trip(), description="A day's distance, normal and cut off at zero")
    soc_arrival: Range = Field(default=(0.2, 0.8), description="Uniform between these")
    soc_requested: Range = Field(
        default=(0.8, 0.95), description="Uniform; a car that charges twice asks half the gap each time"
    )
    waypoints: tuple[Waypoint, ...] = Field(
        default=(), description='Each like {time = "16:00", soc = 0.58}: the least SoC of a plugged-in car, every day'
    )
    site: Annotated[Name | None, UNSET] = Field(default=None, description="The site of every session that names none")
    carry_over: bool = Field(default=False, description="What a car lacks as it leaves is added to its next stay")
    expected: str = Field(
        default="none", min_length=1, description="The cars that schedulers are told to expect: `none`, `fleet`, a file"
    )
    expected_wrong_share: Share = Field(
        default=0, description="Share of the expected cars that are listed with another's times and energy"
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.habits and self.sessions:
            raise ValueError('habits and sessions both give the cars; set one of them to ""')
        if self.home_share + self.work_share > 1 + 1e-9:
            shares = f"home_share = {self.home_share:g} and work_share = {self.work_share:g}"
            raise ValueError(f"{shares} add up to more than 1; lower one")
        if self.work_arrival.latest_h >= self.work_departure.earliest_h:
            raise ValueError("work_arrival.latest_h must be before work_departure.earliest_h")
        if self.home_arrival.latest_h >= 24 + self.home_departure.earliest_h:
            raise ValueError("home_arrival.latest_h must be before home_departure.earliest_h on the next day")
        return self


class V2g(Section):
    share: Share = Field(
        default=0, description="Share that can discharge, of the EVs with a battery and no `discharge_kw` in their file"
    )
    rating_share: Weight = Field(default=1, le=10, description="Their discharge rating over their `max_kw`")
    efficiency: Efficiency = Field(default=0.9, description="Energy at the meter for each kWh taken from the battery")
    soc_min: Share = Field(default=0.2, description="The reserve: no car is discharged below it")
    soc_max: Share = Field(default=1, description="A car that can discharge is not charged above this")

    @model_validator(mode="after")
    def _a_band(self) -> Self:
        if self.soc_min >= self.soc_max:
            raise ValueError("soc_min must be below soc_max")
        return self


class Wear(Section):
    battery_cost_per_kwh: Number = Field(default=300, ge=0, description="Of a new battery")
    depths: tuple[Efficiency, Efficiency] = Field(default=(0.6, 0.9), description="Two depths of discharge, rising")
    cycles: tuple[Weight, Weight] = Field(default=(4357, 2497), description="The battery's life in cycles at each")

    @model_validator(mode="after")
    def _deeper_wears_more(self) -> Self:
        if self.depths[0] >= self.depths[1] or self.cycles[0] <= self.cycles[1]:
            raise ValueError("depths must rise, and cycles must fall")
        return self


class Battery(Section):
    model: Literal["constant", "circuit"] = Field(
        default="constant",
        description="`constant` uses `fleet.efficiency`; `circuit` the keys below, where the size is known",
    )
    volts: Number = Field(default=400, gt=0, description="Open-circuit voltage")
    ohm_at_10_kwh: Number = Field(default=0.25, ge=0, description="Internal resistance; it falls in proportion to size")
    c_rates: tuple[Annotated[Number, Field(ge=0)], ...] = Field(
        default=(0, 0.05, 0.1, 0.2, 0.3, 0.5, 1, 2), min_length=1, description="kW at the meter for each kWh of battery"
    )
    charger_efficiencies: tuple[Efficiency, ...] = Field(
        default=(0.8, 0.85, 0.89, 0.92, 0.93, 0.93, 0.91, 0.87),
        description="At those rates; only 0.93 at 0.3 C is published",
    )
    taper_soc: Efficiency = Field(default=1, description="Above this SoC the power accepted falls, to none at 1")

    @model_validator(mode="after")
    def _a_curve(self) -> Self:
        if len(self.c_rates) != len(self.charger_efficiencies):
            raise ValueError("c_rates and charger_efficiencies must have the same length")
        if any(low >= high for low, high in pairwise(self.c_rates)):
            raise ValueError("c_rates must rise")
        for (low, before), (high, after) in pairwise(zip(self.c_rates, self.charger_efficiencies, strict=True)):
            # Rate x efficiency is a parabola between two points, so it falls first at the upper one.
            if after + high * (after - before) / (high - low) < 0:
                where = f"between {low:g} C and {high:g} C"
                raise ValueError(f"charger_efficiencies fall so fast {where} that more power stores less; flatten them")
        return self


class Charger(Section):
    min_a: Number = Field(default=0, ge=0, le=500, description="The least current that a charger offers, such as 6")
    step_a: Number = Field(default=0, ge=0, le=500, description="Above that it offers steps of this; 0 is any current")
    volts: Number = Field(default=230, ge=50, le=1500, description="Of each phase; 208 or 240 in North America")
    min_switch_s: Number = Field(default=0, ge=0, le=3600, description="The least time between switching on and off")
    phase_switching: bool = Field(
        default=False,
        description="A three-phase charger can fall back on one phase, and so offers a third of its least",
    )


class Forecast(Section):
    base_error_share: Share = Field(default=0, le=0.5, description="Standard deviation of the error in each bus's load")
    shapes: dict[str, str] = Field(default={}, description="Table of class = the forecast of `load.shapes.CLASS`")
    prices_published: Annotated[Clock | None, UNSET] = Field(
        default=None, description="The clock time at which the next day's prices come out"
    )


class Tariff(Section):
    prices: str = Field(default="tou", description="`tou`, `rtp`, or a price file")
    export_prices: Annotated[str | None, UNSET] = Field(
        default=None, description="Paid for discharge, likewise; by default `prices`"
    )
    demand_charge_per_kw: Number = Field(default=0, ge=0, description="On the highest step mean of all load")
    demand_period: Annotated[Literal["run", "month"] | None, UNSET] = Field(
        default=None, description="`run` or `month`: by default a peak is the run's, and at a site each month's"
    )
    carbon: Annotated[AmountOrFile | None, UNSET] = Field(default=None, description="g of CO2 a kWh, or a file of it")
    currency: str = Field(default="USD", max_length=12, description="A label; nothing is converted")


class Policy(Section):
    """Any other table here holds the settings of the policy of that name."""

    model_config = ConfigDict(extra="allow")

    allocator: str = Field(
        default="pso", description="The DNO's policy: a name from `evcoord list`, or `file.py:Class`"
    )
    scheduler: str = Field(default="ga", description="The aggregators' policy, likewise")
    schedulers: dict[str, str] = Field(default={}, description="Table of aggregator = scheduler, for those that differ")
    driver: str = Field(default="punctual", description="The drivers' policy")
    objective: Literal["both", "cost", "wait"] = Field(
        default="both", description="What to lower for drivers with no preference of their own"
    )
    cost_weight: Number = Field(default=1, ge=0, description="Weight of cost in the objective `both`")
    wait_weight: Number = Field(default=1, ge=0, description="Weight of waiting in the objective `both`")
    wait_value_per_h: Annotated[Number | None, UNSET] = Field(
        default=None,
        ge=0,
        description="In `both`, the money that one driver's hour of waiting is worth",
    )
    carbon_price_per_kg: Number = Field(default=0, ge=0, description="Puts CO2 in the objective, but on no bill")
    early_margin_h: Number = Field(
        default=0, ge=0, le=1000, description="Schedulers aim to finish this long before departure"
    )
    horizon_hours: Number = Field(default=24, gt=0, description="How far ahead power is allocated")
    reserve_share: Share = Field(
        default=0.15,
        description="Share of later headroom kept for cars to come; with pso and ga it scales their forecast",
    )
    arrivals_margin_sd: Number = Field(
        default=3, ge=0, le=100, description="Standard deviations above the forecast of cars for which headroom is held"
    )
    round_minutes: Number = Field(default=30, ge=0, description="Later steps are shared out again at most this often")
    batch_seconds: Annotated[Number, Field(ge=0)] | Literal["auto"] = Field(
        default="auto",
        description="Aggregators act on arrivals this often; 0 is at once. `auto` is 0 up to 20,000 sessions a day",
    )
    rounds: Count = Field(default=3, ge=1, le=20, description="Rounds of request and allocation at the start of a step")
    curtailment: bool = Field(
        default=True, description="The DNO cuts load that breaks a limit; false lets a policy's own violations count"
    )
    messages_per_minute: Count = Field(
        default=1000, ge=1, description="A run stops if one agent's policy sends another more than this"
    )


class Outage(Section):
    agent: str
    start: Annotated[str, BeforeValidator(lambda value: value.isoformat() if hasattr(value, "isoformat") else value)]
    hours: Number = Field(gt=0, le=1e6)


class Links(Section):
    delay_s: Number = Field(default=0, ge=0, le=86_400, description="Every message takes this long")
    jitter_s: Number = Field(default=0, ge=0, le=86_400, description="And up to this much longer, drawn evenly")
    loss_share: Share = Field(default=0, description="Share of messages that are lost")
    duplicate_share: Share = Field(default=0, description="Share of messages that arrive twice")
    outages: tuple[Outage, ...] = Field(
        default=(), description="Each with `agent` (an aggregator or dno), `start` (ISO or clock time) and `hours`"
    )
    fallback_share: Share = Field(
        default=0.5, description="Share of the headroom that aggregators may use with no word from the DNO"
    )


class Output(Section):
    baseline: bool = Field(default=True, description="Also run uncoordinated charging of the same fleet")
    optimum: bool = Field(default=True, description="Also work out the perfect-foresight optimum")
    optimum_effort: Weight = Field(
        default=1, le=1000, description="Scales the size and the work allowed to the optimum; 1 is about a minute"
    )
    beside: dict[str, dict[str, Any]] = Field(
        default={},
        description="Table of title = policy keys: more policies to run with the baseline and show beside it",
    )
    report: bool = Field(default=True, description="Write `report.html`")


class Keys(Section):
    seed: Count = Field(default=0, ge=0, lt=2**63, description="Fixes the fleet and every search")
    shapes: dict[str, ShapeKeys] = Field(default={}, description="Table of name = how `load.shapes.NAME` is read")
    sites: dict[SiteName, SiteKeys] = Field(
        default={}, description="Table of name = a site: a meter at a bus, and what is behind it"
    )
    limit_files: dict[str, PowerKeys] = Field(default={}, description="Table of limit = how `limits.LIMIT` is read")
    time: Time = Time()
    network: Network = Network()
    load: Load = Load()
    homes: Homes = Homes()
    limits: Limits = Limits()
    thermal: Thermal = Thermal()
    fleet: Fleet = Fleet()
    battery: Battery = Battery()
    charger: Charger = Charger()
    v2g: V2g = V2g()
    wear: Wear = Wear()
    tariff: Tariff = Tariff()
    sessions: SessionKeys = SessionKeys()
    prices: PriceKeys = PriceKeys()
    export_prices: PriceKeys = PriceKeys()
    meters: MeterKeys = MeterKeys()
    ambient: SeriesKeys = SeriesKeys()
    carbon: CarbonKeys = CarbonKeys()
    forecast: Forecast = Forecast()
    policy: Policy = Policy()
    links: Links = Links()
    output: Output = Output()
