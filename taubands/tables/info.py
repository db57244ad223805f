"""How a file is to be read, and what was found in it."""

import codecs
from typing import Literal, Self

from pydantic import BaseModel, Field, field_validator, model_validator

from taubands.errors import InputError, Notice
from taubands.options.base import added
from taubands.spec import Integer, Options

DeclaredType = Literal["integer", "number", "boolean", "date", "datetime", "text"]
# What the readers call R's unnamed first column. A formula's `.` leaves it out.
ROW_NAMES = "_row"

ColumnType = DeclaredType | Literal["other"]
DateOrder = Literal["dmy", "mdy"]
FileFormat = Literal["csv", "parquet", "arrow", "excel", "stata", "spss", "sas", "json", "jsonl", "frame"]

MOST_FOOTER_ROWS = 1_000
SPACES = "spaces"
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", " ": SPACES}
# Python lists these among its codecs, but they are not character sets.
_NOT_CHARACTER_SETS = {"idna", "punycode", "raw-unicode-escape", "undefined", "unicode-escape", "utf-7"}


class ReadOptions(Options):
    """Overrides for what is otherwise told from the file itself."""

    encoding: str | None = Field(None, description="The character set of a text file.", examples=["cp1252"])
    separator: str | None = Field(
        None, description="One character, or `comma`, `semicolon`, `tab`, `pipe` or `spaces`."
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark. The other of the two may then group thousands."
    )
    header_row: Integer | None = Field(
        None, ge=0, le=10_000, description="The line that names the columns, from 1; 0 if none does."
    )
    footer_rows: Integer | None = Field(
        None, ge=0, le=MOST_FOOTER_ROWS, description="Rows to leave out at the end, blank ones aside."
    )
    skip_rows: Integer | None = Field(
        None, ge=0, le=10_000, description="Rows to leave out under the header, such as labels or a total."
    )
    names: list[str] | None = Field(None, description="Names for all the columns, in place of the file's.")
    missing: list[str] | None = Field(
        None, max_length=100, description="Values that mean missing in every column, beside the usual ones."
    )
    types: dict[str, DeclaredType] | None = Field(None, description="The types of some columns, by name.")
    date_order: DateOrder | None = Field(None, description="Whether 01/02/2024 has its day or month first.")
    sheet: str | Integer | None = Field(None, description="A workbook's sheet: its name, or number from 1.")
    value_labels: Literal["sorted", "by_code", "codes"] | None = Field(
        None,
        description="What a fully labelled Stata or SPSS column becomes: a factor with its labels `sorted` "
        "as text (the default) or `by_code`, or its numeric `codes`.",
    )

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "a".encode(name)
            known = codecs.lookup(name).name
        except (LookupError, ValueError):
            known = "undefined"
        if known in _NOT_CHARACTER_SETS:
            raise ValueError("this is not a known character set; try utf-8, utf-16 or cp1252")
        return known

    @field_validator("separator")
    @classmethod
    def _one_character(cls, given: str | None) -> str | None:
        if given is None:
            return None
        mark = _SEPARATORS.get(given, given)
        if mark != SPACES and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0'):
            raise ValueError("give one ASCII character, or comma, semicolon, tab, pipe or spaces")
        return mark

    @model_validator(mode="after")
    def _is_text(self) -> Self:
        try:
            self.model_dump_json()
        except ValueError:
            raise InputError("The options hold text that is not valid Unicode.", "invalid_field") from None
        return self


class ReadAs(BaseModel):
    """How the file was read. What does not apply to its format is null."""

    format: FileFormat = Field(description="The kind of file, told by its content; `csv` is any text table.")
    compression: str | None = Field(None, description="gzip, zstd, zip, bzip2 or xz.")
    encoding: str | None = Field(None, description="The character set.")
    separator: str | None = Field(None, description="The character between cells, or `spaces`.")
    decimal: str | None = Field(None, description="The decimal mark.")
    header_row: int | None = Field(None, description="The line that names the columns; 0 if none does.")
    footer_rows: int | None = Field(None, description="Rows left out at the end.")
    skip_rows: int | None = Field(None, description="Rows left out under the header.")
    date_order: DateOrder | None = Field(None, description="The order of day and month, where it mattered.")
    sheet: str | None = Field(None, description="The sheet that was read.")
    sheets: list[str] | None = Field(None, description="All the sheets of the workbook.")


class ColumnInfo(BaseModel):
    """One column of a table."""

    name: str = Field(description="The name to use in a formula.")
    type: ColumnType = Field(description="`text` and `boolean` enter a model as factors; `other` cannot.")
    missing: int = Field(description="Rows without a value.")
    distinct: int = Field(0, description="The column holds at least this many different values.")
    levels: list[str] | None = Field(None, description="A factor's levels in order, if there are up to 100.")
    problem: Notice | None = Field(None, description="Why a formula cannot use the column as it stands.")
    caution: Notice | None = Field(None, description="Why it may not have been meant as this type.")
    text_form: str | None = Field(None, description="How text in a typed file or frame was read, if it was.")
    codes: dict[str, float] | None = Field(None, description="The code of each Stata or SPSS value label.")
    time_zone: str | None = added("The zone whose clock these times show, if they have one.")
    non_detects: Literal[".", ","] | None = added(
        "If this text holds numbers and limits such as `<0.5`, which `censoring` reads: their decimal mark."
    )
    warnings: list[Notice] = Field(
        [], description="Those of the table's warnings that are about this column."
    )

    @property
    def was_text(self) -> bool:
        return self.text_form is not None


class TableInfo(BaseModel):
    """The shape of a table, and how it was read."""

    format: Literal[1] = Field(1, description="The version of this layout.")
    n_rows: int = Field(description="Rows of data.")
    columns: list[ColumnInfo] = Field(description="The columns, in the file's order.")
    read_as: ReadAs = Field(description="How the file was read.")
    warnings: list[Notice] = Field([], description="What to check before trusting a fit.")
    options: ReadOptions = Field(
        ReadOptions(), description="Those that were given.", exclude_if=lambda given: given == ReadOptions()
    )

    @property
    def value_codes(self) -> dict[str, dict[str, float]]:
        return {column.name: column.codes for column in self.columns if column.codes}

    @property
    def non_detects(self) -> dict[str, str]:
        return {column.name: column.non_detects for column in self.columns if column.non_detects}
