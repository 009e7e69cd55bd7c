"""`evcoord connect`."""

from typing import Annotated

import typer

from ... import planning
from ...store.folder import next_free
from ..options import Force, Out, Seed, Sets, Source, scenario_from
from ..terminal import print_table, say, showing_progress

_MOST_ROWS = 40


def connect(
    source: Source = "two-stage",
    at: Annotated[list[str] | None, typer.Option(metavar="BUS", help="May be repeated. [default: every bus]")] = None,
    kw: Annotated[float | None, typer.Option(help="Also say what a flexible connection of this size loses.")] = None,
    with_cars: Annotated[bool, typer.Option("--with-cars", help="Count the scenario's charging as load.")] = False,
    sets: Sets = None,
    seed: Seed = None,
    out: Out = None,
    force: Force = False,
) -> None:
    """Find the largest new load that fits at each bus at all times, and the limit that binds."""
    scenario, out = scenario_from(source, sets, seed), out or next_free("connect")
    with showing_progress() as progress:
        found = planning.connections.connect(
            scenario, at or (), kw=kw, with_cars=with_cars, out=out, force=force, progress=progress
        )
    table, remarks = found.table, found.remarks
    if len(table) > _MOST_ROWS:
        remarks = [f"These are the {_MOST_ROWS} of {len(table):,} buses with least room.", *remarks]
        table = table.nsmallest(_MOST_ROWS, "firm_kw")
    columns = {"firm_kw": "Firm, kW", "curtailed_h": "Turned down, h", "curtailed_kwh": "Lost, kWh"}
    figures = [name for name in columns if name in table]
    rows = [[row["bus"], row["limit"], *(f"{row[name]:,.1f}" for name in figures)] for row in table.to_dict("records")]
    say()
    print_table(["Bus", "Limit that binds", *(columns[name] for name in figures)], rows, 2)
    say("\n".join(["", *remarks, f"Written to {out}"]))
