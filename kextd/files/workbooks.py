"""An Excel workbook of one sheet, as the lines of the CSV file that holds the same cells."""

import csv
import io
import warnings
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import IO, Any

import openpyxl
from openpyxl.styles.numbers import is_datetime

from kextd.errors import KextdError, quote

ROWS = 200
"""How many are turned into text at once."""

warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no cell


def pieces(source: IO[bytes], decimal_mark: str) -> Iterator[str]:
    """The workbook's only sheet as the text of a CSV file, some rows at a time."""
    try:
        rows = _only_sheet(openpyxl.load_workbook(source, read_only=True, data_only=True)).iter_rows()
        while some := list(islice(rows, ROWS)):
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows([_text(cell, decimal_mark) for cell in r] for r in some)
            yield text.getvalue()
    except (KextdError, MemoryError):
        raise
    except Exception as error:  # noqa: BLE001 - openpyxl raises whatever damage leads it to
        cause = quote(str(error), 200)
        raise KextdError(f"the file is a zip file, but no sound .xlsx workbook ({cause}); save it as CSV") from None


def _only_sheet(workbook: Any) -> Any:
    filled = []
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()  # some programs state them wrongly, which would cut the sheet short
        cells = (value for row in sheet.iter_rows(values_only=True) for value in row)
        if sheet.sheet_state == "visible" and any(value is not None for value in cells):
            filled.append(sheet)
    if len(filled) > 1:
        names = ", ".join(quote(sheet.title) for sheet in filled[:12])
        raise KextdError(f"the workbook has several sheets: {names}. Save the one that you mean as a file of its own")
    return filled[0] if filled else workbook.worksheets[0]


def _text(cell: Any, decimal_mark: str) -> str:
    match cell.value:
        case None:
            return ""
        case bool(flag):
            return str(flag).lower()
        case float(real):
            return f"{real:.15g}".replace(".", decimal_mark)  # Excel shows no more digits, and the rest are noise
        case timedelta() as span:
            return f"{span.total_seconds():.15g}".replace(".", decimal_mark)
        case datetime() as moment if moment.time() == time() and is_datetime(cell.number_format.lower()) == "date":
            return moment.date().isoformat()
        case date() | time():
            return str(cell.value.isoformat())
    return str(cell.value)
