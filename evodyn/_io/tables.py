"""Tables as spreadsheets, R and text editors save them."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, unknown
from .text import MAX_BYTES, NUMBER, decode, matching_names, read_bytes, tidy

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 50  # rows
_LABEL_HEADERS = ("label", "name", "patch", "site", "id", "point")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)
Row = tuple[int, list[Any]]  # its number in the file, and its cells


class Table(NamedTuple):
    columns: dict[str, np.ndarray]
    labels: tuple[str, ...]
    notes: list[str]


def read_table(path: str | os.PathLike[str], known: Sequence[str]) -> Table:
    """Read the columns whose headers are among the known names."""
    path = Path(path)
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        notes: list[str] = []
        rows, delimiter = _sheet(path, content, known), ""
    else:
        text, notes = decode(path, content)
        rows, delimiter = _delimited(path, text, known)
    position, matches = _find_header(rows, known)
    if not matches:
        raise InputError(f"{path} has no header row that names any of: {', '.join(known)}.")
    (header_row, header), body = rows[position], rows[position + 1 :]
    if not body:
        raise InputError(f"{path} has a header in row {header_row}, but no rows below it.")
    for number, row in body:
        for k, cell in enumerate(row):
            if isinstance(cell, str) and _SUMMARY.fullmatch(tidy(cell)):
                raise InputError(
                    f"{path}, row {number}, column {k + 1}: {cell!r} marks a summary, which "
                    "would be read as one more row. Delete or rename it."
                )
    header = _aligned(path, [tidy(str(cell)) for cell in header], body, delimiter)
    cells = [[row[k] if k < len(row) else "" for _, row in body] for k in range(len(header))]
    used: dict[str, int] = {}
    labels: tuple[str, ...] = ()
    for k, title in enumerate(header):
        names, texts = _names_for(title, known), tuple(str(cell).strip() for cell in cells[k])
        place = f"{path}, row {header_row}, column {k + 1}"
        if len(names) > 1:
            raise InputError(f"{place}: {title!r} could be {' or '.join(names)}. Write it exactly.")
        if names and names[0] in used:
            first = used[names[0]] + 1
            raise InputError(f"{place}: {title!r} is {names[0]} again, after column {first}.")
        if names:
            used[names[0]] = k
        elif not title and (not any(texts) or texts == tuple(map(str, range(1, len(body) + 1)))):
            continue  # padding, or R's row numbers
        elif not labels and _are_labels(title, texts, k):
            labels = texts
            notes.append(f"{path}: column {k + 1} ({title!r}) is used only as labels.")
        else:
            hint = re.search(r" Did you mean .*?\?", str(unknown("", title, known)))
            unused = f"{path}: column {k + 1} ({title!r}) is not used."
            notes.append(unused + (hint[0] if hint else ""))
    mark = _decimal_mark([cell for k in used.values() for cell in cells[k]], delimiter)
    columns = {}
    for name, k in used.items():
        rows_and_cells = zip(body, cells[k], strict=True)
        numbers = [_number(v, mark, path, row, k, header[k]) for (row, _), v in rows_and_cells]
        columns[name] = np.array(numbers)
    return Table(columns, labels, notes)


def _names_for(title: str, known: Sequence[str]) -> list[str]:
    return matching_names(title.lstrip("#"), known) if title else []


def _are_labels(title: str, texts: tuple[str, ...], column: int) -> bool:
    wordy = not all(NUMBER.fullmatch(tidy(text).replace(",", ".")) for text in texts)
    titled = title.casefold() in _LABEL_HEADERS or (not title and not column)
    return all(texts) and (wordy or titled)


def _find_header(rows: list[Row], known: Sequence[str]) -> tuple[int, int]:
    """Give the row that names the most, and how many. Of equals it is the last, below any title."""
    best = (0, 0)
    for position, (_, row) in enumerate(rows[:_HEADER_WITHIN]):
        if best[1] and any(NUMBER.fullmatch(tidy(str(cell)).replace(",", ".")) for cell in row):
            following = sum(bool(_names_for(tidy(str(cell)), known)) for cell in row)
            if following <= best[1] and position == best[0] + 1:
                break
        count = sum(bool(_names_for(tidy(str(cell)), known)) for cell in row[:2000])
        if count and count >= best[1]:
            best = (position, count)
    return best


def _delimited(path: Path, text: str, known: Sequence[str]) -> tuple[list[Row], str]:
    def split(text: str, delimiter: str) -> list[Row]:
        padded = delimiter != "\t"
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=padded)
        try:
            return [(reader.line_num, row) for row in reader if any(map(tidy, row))]
        except csv.Error as error:
            raise InputError(f"{path}, row {reader.line_num}: {error}.") from None

    def fit(delimiter: str) -> tuple[int, bool]:
        head = text.split("\n", 4 * _HEADER_WITHIN)[: 4 * _HEADER_WITHIN]
        rows = split("\n".join(head), delimiter)
        position, matches = _find_header(rows, known)
        return matches, len({len(row) for _, row in rows[position:]}) == 1

    delimiter = max(_DELIMITERS, key=fit)
    rows = split(text, delimiter)
    position = _find_header(rows, known)[0]
    # R's write.table gives the row names no header. In quotes they cannot be a decimal comma.
    lines, body = text.split("\n"), rows[position + 1 :]
    if body and all(len(row) == len(rows[position][1]) + 1 and tidy(row[-1]) for _, row in body):
        quoted = all(lines[number - 1].lstrip().startswith('"') for number, _ in body)
        counted = [row[0] for _, row in body] == list(map(str, range(1, len(body) + 1)))
        wordy = not any(NUMBER.fullmatch(tidy(row[0]).replace(",", ".")) for _, row in body)
        if quoted or wordy or (counted and delimiter != ","):
            rows[position][1].insert(0, "")
    return rows, delimiter


def _sheet(path: Path, content: bytes, known: Sequence[str]) -> list[Row]:
    import openpyxl

    try:
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(part.file_size for part in parts) > 4 * MAX_BYTES:
            raise InputError(f"it unpacks to more than the limit of {4 * MAX_BYTES // 2**20} MiB")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            numbered = enumerate(sheet.iter_rows(values_only=True), 1)
            rows = [(k, ["" if cell is None else cell for cell in row]) for k, row in numbered]
            sheets[sheet.title] = [(k, row) for k, row in rows if any(tidy(str(v)) for v in row)]
    except Exception as error:  # openpyxl lets its parsers' errors through
        raise InputError(f"{path} cannot be read as an xlsx workbook: {error}.") from error
    tables = {title: rows for title, rows in sheets.items() if _find_header(rows, known)[1]}
    if len(tables) > 1:
        raise InputError(f"{path} has a table on each of the sheets {', '.join(tables)}. Keep one.")
    return next(iter(tables.values()), [])


def _aligned(path: Path, header: list[str], body: list[Row], delimiter: str) -> list[str]:
    for number, row in body:
        extra = [k for k, cell in enumerate(row) if k >= len(header) and tidy(str(cell))]
        if extra and delimiter:
            advice = " With decimal commas, separate the columns by semicolons."
            place = f"{path}, row {number}, column {extra[0] + 1}"
            raise InputError(f"{place}: a value with no header.{advice * (delimiter == ',')}")
    return header + [""] * (max(len(row) for _, row in body) - len(header))


def _decimal_mark(cells: list[Any], delimiter: str) -> str:
    """Tell the decimal mark, or give "" if nothing settles whether 1,234 is over a thousand."""
    texts = [tidy(cell) for cell in cells if isinstance(cell, str)]
    clear = [
        v for v in texts if not _GROUPED.fullmatch(v) and NUMBER.fullmatch(v.replace(",", "."))
    ]
    for mark in ".,":
        if any(mark in text for text in clear):
            return mark
    if delimiter == ";":  # the mark of a locale with decimal commas
        return "" if any("." in text for text in texts) else ","
    return "" if any("," in text for text in texts) else "."


def _number(cell: Any, mark: str, path: Path, row: int, column: int, title: str) -> float:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    text = tidy(str(cell))
    marks = set(text) & set(".,")
    if NUMBER.fullmatch(text.replace(",", ".")) and marks <= {mark}:
        return float(text.replace(",", "."))
    if text.upper() in ("", "NA", "NAN", "N/A", "#N/A", "NULL"):
        problem = "the value is missing"
    elif not NUMBER.fullmatch(text.replace(",", ".")):
        problem = f"{text!r} is not a number. Write it with no unit and no thousands separator"
    elif mark:
        problem = f"{text!r} is ambiguous, as other cells use {mark!r} for decimals"
    else:
        problem = f"{text!r} may have a decimal mark or a thousands separator. "
        problem += "Add a decimal place, or drop the separator"
    raise InputError(f"{path}, row {row}, column {column + 1} ({title}): {problem}.")
