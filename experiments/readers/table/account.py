"""How a file was understood, for `evcoord check` and the notes of a run."""

from dataclasses import dataclass, field

from .reader import Table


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
    return Account(table.path.name, native, facts, tuple(table.warnings))
