"""`evcoord run`."""

from .. import running
from ..results import headline, second_process
from ..store.folder import next_free
from .options import Force, NoReport, Out, Seed, Sets, Source, scenario_from
from .terminal import print_table, say, showing_progress


def run(
    source: Source = "two-stage",
    sets: Sets = None,
    seed: Seed = None,
    out: Out = None,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Simulate a scenario and write its run folder.

    The result is printed beside uncoordinated charging and the optimum.
    """
    scenario = scenario_from(source, sets, seed, no_report)
    out = out or next_free("run")
    feeder = scenario["network.feeder"].lower()
    engine = "opendssdirect" if feeder == "ieee123" or feeder.endswith(".dss") else "pandapower"  # only a head start
    with second_process.available(engine), showing_progress() as progress:
        summary = running.run(scenario, out=out, force=force, progress=progress).summary
    say(f"\n{summary['sessions']:,} sessions over {scenario['time.hours']:g} h, seed {summary['seed']}\n")
    print_table(headline.header(summary), headline.rows(summary))
    say("\n" + "\n".join(headline.remarks(summary)))
    say(f"Written to {out}")
