"""How a file was understood, for `evcoord check` and the notes of a run."""

from collections.abc import Container
from dataclasses import dataclass, field

from evcoord.experiments.scenario.file_keys import FileKeys

from .reader import Table

IDLE = " has no effect; it needs "
_NEEDS = {
    "zone": "times with no zone in their cells or their header",
    "shift_days": "values that depend on the date",
    "date_order": "dates that can be read in more than one order",
    "decimal": "numbers with a point or a comma",
    "stamps": "one time for each row, or numbered periods that could count from 0 or from 1",
    "period_minutes": "one column of numbered periods",
    "energy_unit": "a column of energy",
    "power_unit": "a column of ratings",
    "duration_unit": "a column of durations that are bare numbers",
    "max_kw": "sessions with no rating",
}
"""What a file must have for each setting to count. A reader that meets it adds the setting to `Table.heeded`."""


def unheeded(name: str, key: str, keys: FileKeys, heeded: Container[str]) -> tuple[str, ...]:
    """A warning for each setting that was changed from its default, and had nothing to decide."""
    given = keys.model_dump(exclude_defaults=True)
    idle = [setting for setting in _NEEDS if setting in given and setting not in heeded]
    return tuple(f"{key}.{setting}{IDLE}{_NEEDS[setting]}, and {name} has none" for setting in idle)


def warnings_of(table: Table) -> tuple[str, ...]:
    return (*table.warnings, *unheeded(table.path.name, table.key, table.keys, table.heeded))


@dataclass(frozen=True)
class Account:
    name: str
    native: bool = False
    """A file in our own layout needs no explaining in the notes."""
    facts: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    """What may make the figures wrong. They are shown before the run, and lead the headline."""

    @property
    def notes(self) -> list[str]:
        return [] if self.native else [f"{self.name}, {topic}: {fact}" for topic, fact in self.facts.items()]


def account_of(table: Table, *, native: bool, rows: int) -> Account:
    sheet = table.sheet
    header = f", the header on {table.at([sheet.header_line])}" if sheet.header_line > 1 else ""
    used = [name if table.label(name) == name else f"{name} = {table.label(name)}" for name in table.sources]
    facts = {"format": f"{sheet.form}{header}, {rows:,} {'records' if sheet.place == 'record' else 'rows'}"}
    facts["columns"] = "; ".join(used)
    if unused := [column.name[:40] for column in table.unused]:
        facts["not used"] = "; ".join(unused[:20]) + "; ..." * (len(unused) > 20)
        if native:
            table.assume(f"columns not used: {facts['not used']}")
    return Account(table.path.name, native, facts, warnings_of(table))
