"""The IEEE 123-node test feeder, from its tables to an OpenDSS circuit.

The data are those of the IEEE PES Distribution System Analysis Subcommittee (Kersting, "Radial distribution test
feeders", 2001). The tie switches are open, so they are in no table. A regulator's output is bus `9r` and so on.
"""

import math
from collections.abc import Callable, Iterator, Mapping

Rows = Callable[[str], list[dict[str, str]]]

_KV = 4.16
_PHASE_KV = _KV / math.sqrt(3)
_MODELS = {"power": 1, "impedance": 2, "current": 5}
_REGULATED = {"150": "abc", "9": "a", "25": "ac", "160": "abc"}
IDEAL = tuple(f"transformer {bus}{phase}" for bus, phases in _REGULATED.items() for phase in phases)
"""The regulators, whose kVA is made up."""
_CAPACITORS_KVAR = {"83.a": 200, "83.b": 200, "83.c": 200, "88.a": 50, "90.b": 50, "92.c": 50}
_TAP_PU = 0.00625


def commands(rows: Rows, taps: Mapping[str, int] | None = None, constant_power: bool = True) -> list[str]:
    """`taps` gives regulators a position other than neutral, as in `{"160.a": 8}`."""
    script = [
        f"new circuit.ieee123 bus1=150 basekv={_KV} pu=1 r1=0 x1=1e-4 r0=0 x0=1e-4",
        *_lines(rows),
        f"new transformer.61s/610 buses=[61s 610] conns=[delta delta] kvs=[{_KV} 0.48] kvas=[150 150] "
        "xhl=2.72 %loadloss=1.27",
    ]
    # The regulators are ideal, which OpenDSS can only approach.
    script += [
        f"new transformer.{bus}{phase} phases=1 buses=[{_at(bus, phase)} {_at(bus + 'r', phase)}] "
        f"kvs=[{_PHASE_KV} {_PHASE_KV}] kvas=[2000 2000] xhl={0.001 if bus == '150' else 0.01} %loadloss=1e-5 ppm=0 "
        f"taps=[1 {1 + _TAP_PU * (taps or {}).get(f'{bus}.{phase}', 0)}]"
        for bus, phases in _REGULATED.items()
        for phase in phases
    ]
    script += [
        f"new capacitor.{node.replace('.', '')} phases=1 bus1={_at(*node.split('.'))} kv={_PHASE_KV} kvar={kvar}"
        for node, kvar in _CAPACITORS_KVAR.items()
    ]
    script += [
        f"new load.{row['bus']}{row['phases']} phases=1 bus1={_at(row['bus'], row['phases'])} "
        f"kv={_KV if len(row['phases']) == 2 else _PHASE_KV} kw={row['kw']} kvar={row['kvar']} "
        f"model={_MODELS['power' if constant_power else row['constant']]}"
        for row in rows("ieee123_loads")
    ]
    return [*script, f"set voltagebases=[{_KV} 0.48]", "calcvoltagebases"]


def _at(bus: str, phases: str) -> str:
    return ".".join([bus, *(str("abc".index(phase) + 1) for phase in phases)])


def _lines(rows: Rows) -> Iterator[str]:
    entries = {(row["configuration"], row["phases"]): row for row in rows("ieee123_configurations")}
    nf_per_us = 1000 / (2 * math.pi * 60)

    def triangle(line: dict[str, str], column: str, factor: float = 1.0) -> str:
        kind, phases = line["configuration"], line["phases"]
        return " | ".join(
            " ".join(str(factor * float(entries[kind, one + other][column])) for other in phases[: index + 1])
            for index, one in enumerate(phases)
        )

    for line in rows("ieee123_lines"):
        start, end, phases = line["from"], line["to"], line["phases"]
        head = f"new line.{start}/{end} phases={len(phases)} bus1={_at(start, phases)} bus2={_at(end, phases)}"
        head += " normamps=0"  # The tables give no rating.
        if line["configuration"] == "switch":
            yield f"{head} switch=yes r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0 length=0.001"
        else:
            yield (
                f"{head} rmatrix=[{triangle(line, 'r_ohm_per_mile')}] xmatrix=[{triangle(line, 'x_ohm_per_mile')}] "
                f"cmatrix=[{triangle(line, 'b_us_per_mile', nf_per_us)}] length={float(line['feet']) / 5280}"
            )
