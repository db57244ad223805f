"""The flags that say how to read a file, which `fit` and `predict` share."""

from collections.abc import Mapping
from typing import Annotated, Any

from taubands.cli.flags import Text, Texts, Whole, option
from taubands.cli.values import given, parse_pairs

READING = "Reading the file"
_AS_NAMED = (
    "encoding",
    "separator",
    "decimal",
    "header_row",
    "footer_rows",
    "missing",
    "date_order",
    "skip_rows",
    "value_labels",
    "sheet",
)

Encoding = Annotated[Text, option(READING, "NAME", "Such as utf-8 or cp1252.")]
Separator = Annotated[Text, option(READING, "MARK", "A character, or tab or spaces.")]
Decimal = Annotated[Text, option(READING, "MARK", "A point or a comma.")]
HeaderRow = Annotated[Whole, option(READING, "N", "The line of names, from 1; 0 if none.")]
FooterRows = Annotated[Whole, option(READING, "N", "Rows to leave out at the end.")]
Name = Annotated[Texts, option(READING, "NAME", "Names the columns; repeat it for each.")]
Missing = Annotated[Texts, option(READING, "TEXT", "A value that means missing. Repeatable.")]
Types = Annotated[Texts, option(READING, "COLUMN=TYPE", "Such as zip=text. Repeatable.", "--type")]
DateOrder = Annotated[Text, option(READING, "ORDER", "dmy or mdy.")]
SkipRows = Annotated[Whole, option(READING, "N", "Rows to leave out under the header.")]
ValueLabels = Annotated[Text, option(READING, "HOW", "Stata and SPSS labels: sorted, by_code or codes.")]
Sheet = Annotated[Text, option(READING, "SHEET", "A workbook's sheet, by name or number.")]


def read_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of `read`, from the `locals()` of a command with these flags."""
    return given(
        names=arguments["name"],
        types=parse_pairs(arguments["types"], "--type", last=True),
        **{name: arguments[name] for name in _AS_NAMED},
    )
