"""A finished run, as users hold it."""

from pathlib import Path

from .. import inspection, report
from ..errors import InputError
from ..report.document import bullets, table
from ..results import headline
from ..store.files import check_format
from ..store.folder import staged
from ..store.run_data import RunData


class Run(RunData):
    """`summary` is `summary.json`, and each table is the Parquet file of its name, read when first used."""

    def explain(self, agent: str) -> str:
        """The story of an EV, a session, an aggregator or `dno`, built from the causes in the log."""
        return inspection.explain(self, agent)

    def diff(self, other: "Run") -> str:
        """Where this run, A, parts from the other, B: in settings, in the log, and in how the cars fared."""
        return inspection.diff(self, other)

    def save(self, out: str | Path, *, force: bool = False) -> "Run":
        """Write the run folder, and return the run that is stored there."""
        with staged(Path(out), force) as staging:
            copy = Run(staging)
            for name in self.files.names():
                copy.files.write(name, self.files.read(name))
            if (
                self.files.has("summary.json")
                and not self.files.has("report.html")
                and self.settings["output"]["report"]
            ):
                copy.files.write("report.html", report.render(copy).encode())
        return Run(Path(out).resolve())

    def __repr__(self) -> str:
        return f"<Run {self.folder or 'in memory'}>"

    def _repr_html_(self) -> str | None:
        """The headline, for notebooks."""
        if not self.files.has("summary.json"):
            return None
        summary = self.summary
        return table(headline.header(summary), headline.rows(summary)) + bullets(headline.remarks(summary))


def load_run(folder: str | Path) -> Run:
    """Open a run folder. That of a failed run has only `events`."""
    run = Run(Path(folder).absolute())
    if not (run.files.has("summary.json") or run.files.has("failure.json")):
        inside = sorted([*Path(folder).glob("*/summary.json"), *Path(folder).glob("runs/*/summary.json")])
        fix = f"one of the runs in it, such as {inside[0].parent}" if inside else "the folder that `run` wrote"
        raise InputError(f"{folder} is not a run folder: it has no summary.json. Give {fix}")
    head = run.files.json("summary.json" if run.files.has("summary.json") else "failure.json")
    stored = head.get("format") if isinstance(head, dict) else None
    if not isinstance(stored, int):
        raise InputError(f"{folder} is not a run folder: its summary.json has no `format`")
    check_format(folder, stored)
    return run
