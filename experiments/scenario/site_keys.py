"""The keys of a site, and the values that may be a number, a file, or blocks of time."""

import math
import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from .file_keys import Block, PowerKeys, PriceKeys, ShapeKeys, Window
from .values import UNSET, Cap, Count, Efficiency, Name, Number, Section, Weight, is_file


def _kind(value: Any) -> str:
    return "a list" if isinstance(value, list | tuple) else "a file" if is_file(value) else "a number"


_BY_KIND = Discriminator(_kind)
_File = Annotated[str, Field(min_length=1), Tag("a file")]
_Amount = Annotated[Number, Field(ge=0)]

LimitKw = Annotated[
    Annotated[Cap, Tag("a number")] | _File | Annotated[tuple[Window, ...], Field(max_length=1000), Tag("a list")],
    _BY_KIND,
]
Prices = Annotated[
    Annotated[Number, Tag("a number")]
    | _File
    | Annotated[tuple[Block, ...], Field(min_length=1, max_length=1000), Tag("a list")],
    _BY_KIND,
]
AmountOrFile = Annotated[
    Annotated[_Amount, Tag("a number")] | _File,
    Discriminator(lambda value: "a file" if is_file(value) else "a number"),
]


def _a_name(name: str) -> str:
    if not re.fullmatch(r"[\w-]+", name):
        raise ValueError("a site's name may hold only letters, digits, - and _")
    return name


SiteName = Annotated[str, AfterValidator(_a_name)]


def _each_hour(value: Any) -> Any:
    rates = value if isinstance(value, list | tuple) else [value] * 24
    if len(rates) != 24:
        raise ValueError(f"must be one number, or 24 for the hours from 00:00, but has {len(rates)}")
    return rates


class Gamma(Section):
    """A gamma distribution. It is exponential where `sd` equals `mean`, and constant where it is 0."""

    mean: Weight
    sd: _Amount = 0


class Arrivals(Section):
    per_h: Annotated[tuple[_Amount, ...], BeforeValidator(_each_hour)] = Field(
        description="Cars an hour, at random: one number, or 24 for the clock hours"
    )
    weekend_share: _Amount = Field(default=1, description="Multiplies that on Saturdays and Sundays")
    stay_h: Gamma = Field(description="Like {mean = 8, sd = 2}; the queue counts in it")
    energy_kwh: Gamma = Field(description="Likewise, at the meter; at most what the stay allows")
    max_kw: Weight = Field(default=11, description="Each car's rating")


class SiteFiles(Section):
    load: PowerKeys = PowerKeys()
    limit_kw: PowerKeys = PowerKeys()
    pv: ShapeKeys = ShapeKeys()
    prices: PriceKeys = PriceKeys()
    export_prices: PriceKeys = PriceKeys()


class SiteKeys(Section):
    bus: Name = Field(description="Where its meter is. What is behind it adds to the bus's own load")
    plugs: Annotated[Annotated[Count, Field(ge=1)] | None, UNSET] = Field(
        default=None, description="By default there is one for every car"
    )
    patience_minutes: Annotated[Annotated[_Amount, Field(le=1e8)] | None, UNSET] = Field(
        default=None, description="How long a driver queues for one; by default until the stay ends"
    )
    leave_when_charged: bool = Field(default=False, description="As at fast chargers, and not at their departure")
    arrivals: Arrivals | None = Field(default=None, description="Cars of its own, beside any that the fleet sends")
    limit_kw: LimitKw = Field(default=math.inf, description="On the net flow, either way: a number, a file or windows")
    load: AmountOrFile = Field(default=0, description="Its own load in kW, or a file of it")
    pv_kw: _Amount = Field(default=0, description="Its PV's output where `pv` is 1")
    pv: str = Field(default="clear-day", description="A bundled shape, or a file of output or weather")
    battery_kwh: _Amount = Field(default=0, description="What its battery can store; it starts empty")
    battery_kw: Annotated[Weight | None, UNSET] = Field(
        default=None, description="Either way; by default half of `battery_kwh` an hour"
    )
    battery_efficiency: Efficiency = Field(default=0.95, description="Each way")
    prices: Annotated[Prices | None, UNSET] = Field(
        default=None, description="For each kWh bought: a number, a file or blocks; by default `tariff.prices`"
    )
    export_prices: Annotated[Prices | None, UNSET] = Field(
        default=None, description="For each kWh sold, likewise; by default `tariff.export_prices`, or else its `prices`"
    )
    demand_charge_per_kw: Annotated[_Amount | None, UNSET] = Field(
        default=None, description="On each month's highest step mean bought; by default those of a URDB rate"
    )
    files: SiteFiles = Field(default=SiteFiles(), description="How each file is read, as in `files.load.column`")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in ("prices", "export_prices"):
            if getattr(self.files, name).blocks:
                raise ValueError(f"give blocks as {name} = [{{price_per_kwh = 0.2}}, ...], and not under files")
        if self.files.pv.kw:
            raise ValueError("files.pv.kw has no effect, since pv_kw scales the shape; take it out")
        return self
