"""The kinds of value that scenario keys take."""

import math
import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _text(value: Any) -> Any:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _off(value: Any) -> Any:
    return math.inf if isinstance(value, str) and value.lower() in ("none", "off") else _number(value)


def is_file(value: Any) -> bool:
    """Of the value of a key that takes a number or a file."""
    if not isinstance(value, str):
        return False
    try:
        float(_off(value))
    except ValueError:
        return True
    return False


def _share(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError("must be between 0 and 1" + (f"; for {value:g} % write {value / 100:g}" * (1 < value <= 100)))
    return value


def _positive(value: float) -> float:
    if not value > 0:
        raise ValueError("must be greater than 0")
    return value


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("must be [lowest, highest]")
    return pair


def _three(shares: tuple[float, ...]) -> tuple[float, ...]:
    if shares and (len(shares) != 3 or abs(sum(shares) - 1) > 0.011):
        raise ValueError("must be three shares that add up to 1, such as [0.28, 0.35, 0.37]")
    return shares


def _listed(value: Any) -> Any:
    return [part.strip() for part in str(value).split(",")] if isinstance(value, str | int) else value


def _pair(value: Any) -> Any:
    """One number is a range of no width."""
    pair = [value] * 2 if isinstance(value, int | float) else _listed(value)
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise ValueError("must be [lowest, highest]")
    return pair


def _clock(value: Any) -> str:
    if not re.fullmatch(r"([01]?\d|2[0-3])(:[0-5]\d){1,2}|24:00(:00)?", str(value), re.ASCII):
        raise ValueError('must be a clock time from "00:00" to "24:00"')
    return str(value)


UNSET = BeforeValidator(lambda value: None if value == "" else value)
"""TOML has no null, so `evcoord init` writes an unset key as empty text."""
Number = Annotated[float, BeforeValidator(_number)]
Count = Annotated[int, BeforeValidator(_number)]
Share = Annotated[Number, AfterValidator(_share)]
Weight = Annotated[Number, AfterValidator(_positive)]
Efficiency = Annotated[Share, AfterValidator(_positive)]
Range = Annotated[tuple[Share, Share], BeforeValidator(_pair), AfterValidator(_ordered)]
Name = Annotated[str, BeforeValidator(_text)]
Clock = Annotated[str, BeforeValidator(_clock)]
PhaseShares = Annotated[tuple[Share, ...], BeforeValidator(_listed), AfterValidator(_three)]
Bids = Annotated[tuple[Weight, Weight], AfterValidator(_ordered)]
Buses = Annotated[tuple[Name, ...], BeforeValidator(_listed)]
Cap = Annotated[float, Field(allow_inf_nan=True), BeforeValidator(_off), AfterValidator(_positive)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True)
