"""The zone of a column of times that were written as text."""

from dataclasses import dataclass

import polars as pl

from taubands.errors import Notice
from taubands.tables import zones
from taubands.tables.cells import zone_labels
from taubands.wording import quoted


@dataclass(frozen=True)
class Zoning:
    """The zone in which a column is kept."""

    zone: str | None = None
    is_checked: bool = False  # Whether every cell must show that zone's offset, or none if there is no zone.
    warning: Notice | None = None

    def misfits(self, utc: pl.Series, labels: pl.Series) -> pl.Series:
        if self.zone is None:
            return labels.is_not_null()
        shown = zone_labels.minutes_east(labels, utc, are_utc=True)
        return (shown != zones.minutes_east(utc, self.zone)).fill_null(False)


class ZoneEvidence:
    """The zones that a column's cells have named so far."""

    def __init__(self) -> None:
        self._offsets = zones.Offsets()
        self._labels: list[str] = []

    def add(self, utc: pl.Series, labels: pl.Series) -> None:
        found = labels.drop_nulls().unique(maintain_order=True).head(10).to_list()
        if found:
            self._labels = list(dict.fromkeys([*self._labels, *found]))[:10]
            minutes = zone_labels.minutes_east(labels, utc, are_utc=True)
            self._offsets.add(utc, minutes, zone_labels.place_in(found[0]))

    def zoning(self, name: str) -> Zoning:
        zone = self._offsets.zone()
        if self._offsets and zone is None:
            return Zoning("UTC", warning=mixed_offsets(name, self._labels[0]))
        for label in self._labels:
            if meaning := zone_labels.AMBIGUOUS.get(label.strip("()[]")):
                message = (
                    f"{quoted(label)} in {quoted(name)} was taken for {meaning}. Its dates and hours are as "
                    "the table shows them. If it is compared with times of other zones, write its offset."
                )
                return Zoning(zone, True, Notice(code="ambiguous_zone", message=message))
        return Zoning(zone, True)


def mixed_offsets(name: str, example: str) -> Notice:
    return Notice(
        code="mixed_offsets",
        message=f"{quoted(name)} has offsets, such as {quoted(example)}, that no one known zone has, so its "
        "dates and hours are those of UTC. For each row's own clock, remove the offsets from the table.",
    )
