"""What a user can settle about a file, where the file itself does not."""

import codecs
import dataclasses
import zoneinfo
from collections.abc import Sequence

from kfjax._calendar.dates import ORDERS
from kfjax._tables.data.columns import Columns
from kfjax._tables.data.regressors import as_names


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """None means that the choice is read from the file."""

    id_col: str | Sequence[str] | None = None
    time_col: str | None = None
    value_col: str | None = None
    freq: str | int | None = None
    date_order: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    regressors: str | Sequence[str] | None = None
    missing: str | Sequence[str] | None = None
    timezone: str | None = None
    sheet: str | None = None
    exposure: str | None = None  # read as a last regressor
    remembered: Columns = (None, None, None)  # a fit's columns, used if the file has them
    categories: tuple[str, ...] = ()  # the regressors that were text in a fit
    is_future: bool = False  # whether the file has only the regressors' later rows

    @property
    def missing_codes(self) -> list[str]:
        """The marks of a missing value as text, though they may have been given as numbers."""
        return [str(code).strip() for code in as_names(self.missing)]

    def __post_init__(self) -> None:
        if self.date_order not in (None, *ORDERS):
            raise ValueError(f"date_order must be one of {ORDERS}; got {self.date_order!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ","; got {self.decimal!r}.')
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one character; got {self.delimiter!r}.")
        if self.header_line is not None and self.header_line < 1:
            raise ValueError(f"header_line counts from 1; got {self.header_line}.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise ValueError(
                f'{self.encoding!r} is not an encoding. Write, for example, encoding="cp1252".'
            ) from None
        try:
            if self.timezone is not None:
                zoneinfo.ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise ValueError(
                f'{self.timezone!r} is not a time zone. Write, say, timezone="Europe/Paris".'
            ) from None


# The options that a user gives; the last four fields are set by the run.
READING = [field.name for field in dataclasses.fields(ReadOptions)[:-4]]
