"""The scenario keys that say how a data file is to be read."""

from datetime import date
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from ..errors import suggest
from .values import Clock, Count, Number, Section

USUAL_KW = 7.4
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
SESSION_COLUMNS = (
    *("session", "ev", "bus", "phase", "arrival", "departure", "stated_departure", "energy_kwh", "max_kw"),
    *("battery_kwh", "soc_arrival", "soc_requested", "bid", "discharge_kw", "soc_min", "soc_max", "waypoints"),
    *("preference", "trip_kwh"),
)
_MORE_COLUMNS = ("site", "duration", "charger", "meter_start", "meter_stop")
_ALIASES = {"all": "mon-sun", "weekdays": "mon-fri", "weekends": "sat-sun"}
MAX_AMBIENT_C = 70


def members(text: str, names: tuple[str, ...]) -> set[int]:
    """The places in `names` of a list such as `mon-wed, sat` or `11-2`. A range may run round the end."""

    def place(word: str) -> int:
        found = [n for n, name in enumerate(names) if len(word) > 2 and name.startswith(word)]
        if names is MONTHS and word.isdecimal() and 1 <= int(word) <= 12:
            return int(word) - 1
        if not found:
            raise ValueError(f'must be names or ranges, such as "{names[0][:3]}-{names[2][:3]}, {names[5][:3]}"')
        return found[0]

    text = text.lower().replace(" ", "")
    if text == "all":
        return set(range(len(names)))
    chosen: set[int] = set()
    for part in text.split(","):
        first, _, last = _ALIASES.get(part, part).partition("-")
        start = place(first)
        chosen |= {(start + n) % len(names) for n in range((place(last or first) - start) % len(names) + 1)}
    return chosen


def _among(names: tuple[str, ...]) -> BeforeValidator:
    def check(value: Any) -> str:
        text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        members(text, names)
        return text

    return BeforeValidator(check)


def known_zone(zone: str) -> str:
    try:
        ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"is not a time zone; {suggest(zone, sorted(available_timezones()))}") from None
    return zone


def _day(value: Any) -> str:
    try:
        return date.fromisoformat(str(value)).isoformat()
    except ValueError:
        raise ValueError("must be a date such as 2026-01-14") from None


def _day_of_year(value: str) -> str:
    try:
        return date.fromisoformat(f"2000-{value}").isoformat()[5:]
    except ValueError:
        raise ValueError('must be a month and a day, such as "06-15"') from None


_Several = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
_Lower = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
_Text = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, int | date) else value)]
_Day = Annotated[str, BeforeValidator(_day)]
_Names = Annotated[tuple[_Text, ...], _Several, Field(max_length=2)]
_DayOfYear = Annotated[str, AfterValidator(_day_of_year)]


class _Keys(Section):
    @model_validator(mode="before")
    @classmethod
    def _empty_is_unset(cls, given: Any) -> Any:
        if isinstance(given, str):
            raise ValueError("is a table of settings; a file is named by fleet.sessions, tariff.prices or load.shapes")
        return {key: value for key, value in given.items() if value != ""} if isinstance(given, dict) else given


class FileKeys(_Keys):
    zone: Annotated[str, AfterValidator(known_zone)] | None = Field(
        default=None, description="The IANA zone of the file's times, where it names none; by default `time.zone`"
    )
    date_order: Literal["day-first", "month-first", "year-first"] | None = Field(
        default=None, description="`day-first`, `month-first` or `year-first`, where the dates do not settle it"
    )
    decimal: Literal["point", "comma"] | None = Field(
        default=None, description="`point` or `comma`, where the numbers do not settle it"
    )
    encoding: str | None = Field(default=None, description="Of text that is not UTF-8, UTF-16 or Windows-1252")
    sheet: _Text | None = Field(default=None, description="Of a workbook with several")
    where: dict[str, _Text] = Field(default={}, description="Table of column = value; only such rows are read")
    missing: Annotated[tuple[Number, ...], _Several] | None = Field(
        default=None, description="The numbers that stand for a missing value, or [] for none; by default such as -9999"
    )
    shift_days: Count = Field(
        default=0, ge=-73_000, le=73_000, description="Moves the file's dates, keeping clock times in `time.zone`"
    )


class SessionKeys(FileKeys):
    columns: dict[str, _Names] = Field(
        default={}, description='Table of our column = the file\'s, or ["date column", "time column"]; "" for none'
    )
    energy_unit: Annotated[Literal["wh", "kwh", "mwh"], _Lower] | None = Field(
        default=None, description="`Wh`, `kWh` or `MWh`"
    )
    power_unit: Annotated[Literal["w", "kw"], _Lower] | None = Field(default=None, description="`W` or `kW`")
    duration_unit: Literal["seconds", "minutes", "hours", "days", "milliseconds"] | None = Field(
        default=None, description="`seconds`, `minutes`, `hours`, `days` or `milliseconds`"
    )
    bad_rows: Literal["refuse", "leave-out"] | None = Field(
        default=None, description="`refuse` or `leave-out`; by default only a native file is refused"
    )
    first_day: _Day | None = Field(default=None, description="Take arrivals from this date of the file")
    last_day: _Day | None = Field(default=None, description="And up to this one, included")
    days: Annotated[str, _among(WEEKDAYS)] = Field(
        default="all", description="And on these days: `weekdays`, `weekends`, or such as `mon-thu, sat`"
    )
    fold: bool = Field(
        default=False, description="Lay all the file's days over those of the run, each with its own EVs"
    )
    size: Annotated[Count, Field(gt=0)] | None = Field(
        default=None, description="Draw this many of the EVs that fall in the run"
    )
    max_kw: Annotated[tuple[Annotated[Number, Field(gt=0)], ...], _Several] = Field(
        default=(), description="A session with no rating draws one of these; empty for 7.4"
    )
    low_rating: Literal["raise", "keep", "leave-out"] | None = Field(
        default=None, description="`raise`, `keep` or `leave-out`, where a rating cannot deliver the energy in the stay"
    )

    @field_validator("columns")
    @classmethod
    def _ours(cls, columns: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
        ours = (*SESSION_COLUMNS, *_MORE_COLUMNS)
        for name, theirs in columns.items():
            if name not in ours:
                near = [one for one in ours if one.startswith(name)] or [name]
                raise ValueError(f"{name} is not one of our columns, which go on the left; {suggest(near[0], ours)}")
            if len(theirs) > 1 and name not in ("arrival", "departure", "stated_departure"):
                raise ValueError(f"{name} takes one column; only a time may be given as two")
        return columns

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.first_day and self.last_day and self.first_day > self.last_day:
            raise ValueError("first_day must not be after last_day")
        if self.fold and self.shift_days:
            raise ValueError("shift_days has no effect while fold = true; take it out")
        return self


class SeriesKeys(FileKeys):
    column: _Text | None = Field(default=None, description="The column of values: its name, or a part that is unique")
    time_columns: _Names = Field(default=(), description='The column of times, or ["date column", "time column"]')
    stamps: Literal["start", "end"] | None = Field(
        default=None, description="Whether a row's time is the `start` or the `end` of its interval"
    )
    period_minutes: Annotated[Number, Field(ge=1, le=1440)] | None = Field(
        default=None, description="The length of numbered periods, where a day's count does not settle it"
    )


class Hours(_Keys):
    """Some hours of some days."""

    start: Clock = "00:00"
    end: Clock = "24:00"
    days: Annotated[str, _among(WEEKDAYS)] = "all"
    months: Annotated[str, _among(MONTHS)] = "all"
    dates: tuple[_DayOfYear, _DayOfYear] = ("01-01", "12-31")


class Block(Hours):
    price_per_kwh: Number


class Window(Hours):
    kw: Annotated[Number, Field(ge=0)]


class PriceKeys(SeriesKeys):
    unit: Annotated[Literal["per-kwh", "per-mwh", "cents-per-kwh"], _Lower] | None = Field(
        default=None, description="`per-kWh`, `per-MWh`, or `cents-per-kWh` for cents, pence and öre"
    )
    blocks: tuple[Block, ...] = Field(
        default=(),
        max_length=1000,
        description="In place of a file: each has price_per_kwh, and may have start, end, days, months and dates",
    )


class _LoadKeys(SeriesKeys):
    cumulative: bool | None = Field(
        default=None, description="Whether the values are the readings of a meter's register, which only rises"
    )


class CarbonKeys(SeriesKeys):
    unit: Annotated[Literal["g/kwh", "kg/kwh", "kg/mwh", "t/mwh", "lb/mwh"], _Lower] | None = Field(
        default=None, description="`g/kWh`, `kg/kWh`, `kg/MWh`, `t/MWh` or `lb/MWh`"
    )


class PowerKeys(_LoadKeys):
    unit: Annotated[Literal["kw", "w", "mw", "kwh", "wh", "mwh"], _Lower] | None = Field(
        default=None, description="`kW`, `W` or `MW`; or `kWh`, `Wh` or `MWh` for the energy of each interval"
    )


class MeterKeys(PowerKeys):
    id_column: _Text | None = Field(
        default=None, description="The column that names the meter, where each row is of one meter"
    )
    buses: dict[str, _Text] = Field(
        default={}, description="Table of meter = its bus, node or load; meters at one place are added up"
    )


class ShapeKeys(_LoadKeys):
    unit: Literal["pu", "percent", "peak"] | None = Field(
        default=None, description="`pu`, `percent`, or `peak` to divide by the file's largest value"
    )
    scale: Number | None = Field(default=None, description="Multiplies the shape; negative for generation")
    kw: dict[str, Annotated[Number, Field(ge=0)]] = Field(
        default={}, description="Table of bus = kW at 1 pu, added to the bus's load; the shape then needs no class"
    )
