"""The headline of several runs: a table with a row for one run or more, and each run's caveats under it."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from evcoord.network.listing import some

from .figures import Figure, Record, currency_of, shown
from .records import joined, sentences

_NUMBER = re.compile(r"\d(?:[\d,]*\d)?(?:\.\d+)?")
_MOST_VARIANTS = 3
_MARKS = "Caveats"


class Who(NamedTuple):
    """A run: the policy or setting, and the seed where there are several."""

    name: str
    seed: int | None = None


@dataclass(frozen=True)
class Row:
    names: Sequence[str]
    """Its first cells."""
    runs: Mapping[Who, Record]
    """The records of the runs that it rests on."""
    cell: Callable[[Figure], str] | None = None
    """By default, the figure of its first run."""
    counts: Sequence[str] = ()
    """Cells that come before the figures, and are set like them."""


class Worded(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    text_columns: int
    caveats: list[str]
    notes: list[str]
    """What the figures mean, and what was assumed."""

    @property
    def remarks(self) -> list[str]:
        return [*self.caveats, *self.notes]


def worded(
    titles: Sequence[str], rows: Sequence[Row], figures: Sequence[Figure] | None = None, counts: Sequence[str] = ()
) -> Worded:
    """A caveat that not every run has is numbered, and the rows that rest on such a run show its number."""
    runs = {who: run for row in rows for who, run in row.runs.items()}
    figures = shown(runs.values()) if figures is None else figures
    marked, common, numbered = list[set[Who]](), list[str](), list[str]()
    for variants in _gathered(runs, "caveats"):
        affected, lines = {who for own in variants.values() for who in own}, _lines(variants, runs)
        if len(affected) < len(runs):
            marked.append(affected)
            numbered += [f"[{len(marked)}] {line}" for line in lines]
        else:
            common += lines
    cells = []
    for row in rows:
        marks = " ".join(f"[{mark}]" for mark, affected in enumerate(marked, 1) if affected & row.runs.keys())
        first: Record = next(iter(row.runs.values()), {})
        values = [row.cell(figure) if row.cell else figure.cell(first) for figure in figures]
        cells.append([*row.names, *([marks] if marked else []), *row.counts, *values])
    names, currency = [*titles, *([_MARKS] if marked else [])], currency_of(runs.values())
    header = [*names, *counts, *(figure.title(currency) for figure in figures)]
    assumed = [line for variants in _gathered(runs, "notes") for line in _lines(variants, runs)]
    meant = [figure.about for figure in figures if figure.about]
    return Worded(header, cells, len(names), [*common, *numbered], [*meant, *assumed])


def text_columns(header: Sequence[str]) -> int:
    """Of a table with one title."""
    return 2 if _MARKS in header[1:2] else 1


def idle_in_all(summaries: Sequence[Record]) -> list[str]:
    """A warning for each setting that counts in none of these runs."""
    first, *others = [summary.get("idle_settings", ()) for summary in summaries] or [()]
    return [f"Warning: {text}" for text in first if all(text in own for own in others)]


def said_of(runs: Mapping[Who, Record]) -> dict[str, str | None]:
    """The cells `caveats` and `notes`, for a row of a CSV file that rests on these runs."""
    return {
        column: joined([line for variants in _gathered(runs, column) for line in _lines(variants, runs)])
        for column in ("caveats", "notes")
    }


def gist(sentence: str) -> str:
    """Equal for two sentences that differ only in their numbers."""
    return _NUMBER.sub("#", sentence)


def _gathered(runs: Mapping[Who, Record], column: str) -> Iterable[dict[str, list[Who]]]:
    """For each gist, its sentences with the runs that have each."""
    found: dict[str, dict[str, list[Who]]] = {}
    for who, run in runs.items():
        for text in sentences(run.get(column)):
            found.setdefault(gist(text), {}).setdefault(text, []).append(who)
    return found.values()


def _lines(variants: Mapping[str, list[Who]], runs: Collection[Who]) -> list[str]:
    def line(text: str) -> str:
        return text if len(variants[text]) == len(runs) else f"{_named(variants[text], runs)}: {text}"

    affected = {who for own in variants.values() for who in own}
    # Two that one run has are not one caveat with other numbers.
    if len(variants) <= _MOST_VARIANTS or len(affected) < sum(map(len, variants.values())):
        return list(map(line, variants))
    # A caveat begins with how often it happened, so this is the gravest.
    gravest = max(variants, key=lambda text: [float(found.replace(",", "")) for found in _NUMBER.findall(text)])
    more = len(affected) - len(variants[gravest])
    return [f"{line(gravest)} (Likewise, with other numbers, in {more:,} more of the {len(runs):,} runs.)"]


def _named(affected: Sequence[Who], runs: Collection[Who]) -> str:
    """A policy or setting goes by its name alone if all its seeds are meant."""
    sizes, seeds = Counter(who.name for who in runs), defaultdict(list)
    for who in affected:
        seeds[who.name].append(who.seed)
    names = [
        name if len(own) == sizes[name] else f"{name} on seed{'s' * (len(own) > 1)} {some(own, 5)}".lstrip()
        for name, own in seeds.items()
    ]
    more = f"; and {len(names) - _MOST_VARIANTS:,} more" if len(names) > _MOST_VARIANTS else ""
    return "; ".join(names[:_MOST_VARIANTS]) + more
