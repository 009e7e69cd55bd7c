"""The bundled feeders. A new one is a function and a line in the table."""

import csv
import math
from collections.abc import Callable
from functools import cache
from importlib.resources import files

from ..engines import opendss
from ..engines.pandapower.circuit import Branch, Circuit
from ..feeder import Feeder
from . import ieee123


def _ieee33() -> Feeder:
    """Baran and Wu's 33-bus feeder (IEEE Trans. Power Delivery 4, 1989), with its five ties open."""
    rows = _rows("ieee33")
    loads = {row["to"]: complex(float(row["load_kw"]), float(row["load_kvar"])) for row in rows}
    return Circuit({str(bus): 12.66 for bus in range(1, 34)}, [_line(row) for row in rows], loads).feeder("ieee33")


def _houses449() -> Feeder:
    """The network of Hajforoosh et al. (2016): 31 buses at 23 kV, and 22 feeders of 19 houses at 415 V.

    Its shape and the 100 kVA transformers are published. The impedances and the houses' load are assumed. House `a`
    of feeder 1 is bus `f1a`, and feeder n hangs on bus 9 + n.
    """
    kv = {str(bus): 23.0 for bus in range(1, 32)}
    branches, street = [_line(row) for row in _rows("houses449_mv")], _rows("houses449_lv")
    for number in range(1, 23):
        kv |= {f"f{number}{house}": 0.415 for house in "abcdefghijklmnopqrs"}
        branches += [Branch(str(9 + number), f"f{number}a", 0.0654j, 100.0), *(_line(r, f"f{number}") for r in street)]
    house_kva = 1.94 * complex(1, math.tan(math.acos(0.9)))
    return Circuit(kv, branches, {bus: house_kva for bus in kv if bus.startswith("f")}).feeder("houses449")


def _ieee123() -> Feeder:
    """The IEEE 123-node test feeder, with its regulators at neutral, capacitors on and loads at constant power."""
    return opendss.feeder.feeder_from("ieee123", ieee123.commands(_rows), unwatched=ieee123.IDEAL)


def _region() -> Feeder:
    """The three areas of Lu et al. (2020) at their peaks. The paper has no network, so the lines are negligible."""
    loads = {"residential": 6000.0, "industrial": 4000.0, "commercial": 4900.0}
    lines = [Branch("region", area, 0.01 + 0.01j) for area in loads]
    return Circuit(dict.fromkeys(["region", *loads], 33.0), lines, loads).feeder("region")


FEEDERS: dict[str, Callable[[], Feeder]] = {
    "ieee33": _ieee33,
    "houses449": _houses449,
    "ieee123": _ieee123,
    "region": _region,
}


@cache
def load_feeder(name: str) -> Feeder:
    """The bundled feeder of this name."""
    if name not in FEEDERS:
        raise ValueError(f"unknown feeder {name!r}; choose from {', '.join(FEEDERS)}")
    return FEEDERS[name]()


def _rows(table: str) -> list[dict[str, str]]:
    return list(csv.DictReader((files(__package__) / "data" / f"{table}.csv").read_text("utf-8").splitlines()))


def _line(row: dict[str, str], prefix: str = "") -> Branch:
    return Branch(prefix + row["from"], prefix + row["to"], complex(float(row["r_ohm"]), float(row["x_ohm"])))
