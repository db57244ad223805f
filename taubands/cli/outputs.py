"""The files that `taubands fit` writes."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from taubands.errors import InputError
from taubands.report.archive import replacing
from taubands.report.exports import export_draws
from taubands.report.figures.plots import PLOT_SUFFIXES
from taubands.report.interface import SAVED_SUFFIXES, Result


@dataclass(frozen=True)
class Outputs:
    results: list[Path]
    plots: list[Path]
    tests: list[Path]
    draws: list[Path]
    tables: dict[str, Path]
    fans: dict[str, Path]
    calibrations: list[Path] = field(default_factory=list)
    centiles: list[Path] = field(default_factory=list)

    @property
    def need_arrays(self) -> bool:
        return bool(self.draws or self.tables or self.fans) or any(
            path.suffix.lower() == ".zip" for path in self.results
        )

    def check(self, source: Path) -> None:
        """Refuse before the fit, which may be long, what could not be written after it."""
        taken = {source.resolve()}
        for option, paths, suffixes in (
            ("--out", self.results, SAVED_SUFFIXES),
            ("--plot", self.plots, PLOT_SUFFIXES),
            ("--fan", self.fans.values(), PLOT_SUFFIXES),
            ("--calibration-plot", self.calibrations, PLOT_SUFFIXES),
            ("--centiles", self.centiles, (".csv", ".parquet")),
            ("--tests-out", self.tests, (".csv", ".parquet")),
            ("--table-out", self.tables.values(), (".csv", ".parquet")),
            ("--draws-out", self.draws, (".parquet",)),
        ):
            for path in paths:
                if fault := _fault(path, suffixes, taken):
                    raise InputError(f"{option} {path}: {fault}.", "unwritable_file")
                taken.add(path.resolve())

    def write(self, result: Result, shown: Result, terms: list[str], levels: list[str]) -> None:
        """`shown` is the one group that was asked for, or else the whole result."""
        for path in self.results:
            result.save(path)
        for path in self.tests:
            result.save(path, "tests")
        for path in self.draws:
            if shown.draws is None:
                raise InputError(f"--draws-out {path}: no such group kept its draws.", "no_draws")
            with replacing(path) as file:
                file.write(export_draws(shown, shown.draws))
        for path in self.plots:
            result.plot(path, terms=terms, groups=levels)
        for path in self.calibrations:
            shown.plot_calibration(path)
        for name, path in self.tables.items():
            result.save(path, name)


def _fault(path: Path, suffixes: tuple[str, ...], taken: set[Path]) -> str | None:
    if path.suffix.lower() not in suffixes:
        return f"the name must end in {' or '.join(suffixes)}"
    if path.resolve() in taken:
        return "this would overwrite the data or another output"
    if not path.parent.is_dir():
        return "its folder does not exist"
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        return "this cannot be written"
    return None
