"""Splits a table that is too wide into parts, for the terminal and for pages."""

from collections.abc import Sequence


def parts(widths: Sequence[int], repeated: int, most: int) -> list[list[int]]:
    """The columns of each part: as few parts as fit, evenly filled. Every part begins with the first `repeated`."""
    room = max(most - sum(widths[:repeated]), most // 2)
    fewest = len(_filled(widths, repeated, room))
    evenly = (_filled(widths, repeated, less) for less in range(1, room + 1))
    return next(found for found in evenly if len(found) == fewest)


def _filled(widths: Sequence[int], repeated: int, room: int) -> list[list[int]]:
    first = range(min(repeated, len(widths)))
    found, used = [list(first)], 0
    for column in range(repeated, len(widths)):
        if used and used + widths[column] > room:
            found.append(list(first))
            used = 0
        found[-1].append(column)
        used += widths[column]
    return found
