"""The exceptions and warnings of Taubands. Each carries a stable code that programs may rely on."""

from copy import copy
from typing import Self

from pydantic import BaseModel, ConfigDict, Field


class TaubandsError(Exception):
    """The root of every error raised on purpose. `pointer` is a JSON pointer to the field at fault."""

    def __init__(self, message: str, code: str = "error", pointer: str | None = None) -> None:
        super().__init__(message, code, pointer)
        self.message, self.code, self.pointer = message, code, pointer

    def __str__(self) -> str:
        return self.message

    def reworded(self, message: str, pointer: str | None = None) -> Self:
        """The same error, of the same class, with another message and perhaps another pointer."""
        error = copy(self)
        TaubandsError.__init__(error, message, self.code, pointer or self.pointer)
        return error


class InputError(TaubandsError, ValueError):
    """The data or the options cannot be used as given. Two facts spare the package from reading a message."""

    numbers_rows = False  # It names rows, so a caller who passed on part of a table must say which part.
    text_columns: tuple[str, ...] = ()  # One of these may be text that was meant as a number or a date.


def row_error(message: str, code: str, pointer: str | None = None) -> InputError:
    """An error whose message names rows by their numbers."""
    error = InputError(message, code, pointer)
    error.numbers_rows = True
    return error


class LimitError(InputError):
    """A configured limit would be exceeded."""


class SolverError(TaubandsError, ArithmeticError):
    """No solver reached an optimum that passed its certificate."""


class TaubandsWarning(UserWarning):
    """The category of the Python warnings that Taubands issues."""


class Notice(BaseModel):
    """A warning that travels with a dataset or a result."""

    model_config = ConfigDict(frozen=True)

    code: str = Field(description="A stable name for this kind of warning.")
    message: str = Field(description="What was found, and what to do about it.")
