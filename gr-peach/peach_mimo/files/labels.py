"""Telling the labels in a table of text from its numbers."""

import re

from .numerals import is_number

Row = tuple[int, list[str]]  # the line number and the fields

_MISSING = {"na", "n/a", "null", "none", "missing"}  # These stand for a value, and so are no labels.
_INDEX_TITLES = ("", "index", "Row")  # what pandas and MATLAB write above a column of row numbers
# The words by which a header names a real part, and an imaginary one.
_PARTS = (
    re.compile(r"(?i)(?<![a-z])(re|real(part)?|i)(?![a-z])"),
    re.compile(r"(?i)(?<![a-z])(im|imag(inary|part)?|q)(?![a-z])"),
)


def without_labels(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """Drop titles, a header row, and columns of row names or remarks. Return the rest, and the header."""
    header: list[str] = []
    while rows and _is_heading(rows[0][1], rows[-1][1], alone=len(rows) == 1):
        header, rows = rows[0][1], rows[1:]
    if not rows:
        raise ValueError("it holds no numbers")
    if _has_numbered_columns(rows):
        header, rows = rows[0][1], rows[1:]
    width = len(rows[0][1])
    ends_in_remarks = all(len(fields) == width and _is_word(fields[-1]) for _, fields in rows)
    if width > 1 and ends_in_remarks:
        width -= 1
        rows, header = [(number, fields[:width]) for number, fields in rows], header[:width]
    if width > 1 and _starts_with_row_names(rows, header):
        rows = [(number, fields[1:]) for number, fields in rows]
        if len(header) == width:
            header = header[1:]
    return rows, header


def _starts_with_row_names(rows: list[Row], header: list[str]) -> bool:
    """Whether the first column has words, or counts the rows and has no title of its own."""
    first_column, width = [fields[0] for _, fields in rows], len(rows[0][1])
    untitled = bool(header) and (header[0] in _INDEX_TITLES or len(header) == width - 1)
    return (untitled and _counts(first_column)) or all(map(_is_word, first_column))


def names_parts(header: list[str], columns: int) -> bool:
    """Whether the header says that the columns are real and imaginary parts in turn."""
    if len(header) != columns:
        return False
    if not columns % 2 and all(_PARTS[index % 2].search(name) for index, name in enumerate(header)):
        return True
    if all(any(part.search(name) and len(name) > 1 for name in header) for part in _PARTS):
        raise ValueError(
            "its header names real and imaginary parts, which must alternate and be all of the columns"
        )
    return False


def _is_word(field: str) -> bool:
    """Whether it starts with a letter, and is neither a number, such as NaN, nor a missing value."""
    return bool(re.match(r"[^\W\d_]", field)) and field.lower() not in _MISSING and not is_number(field)


def _counts(fields: list[str]) -> bool:
    """Whether the fields are 0, 1, 2 … or 1, 2, 3 …"""
    return fields in ([str(index + first) for index in range(len(fields))] for first in (0, 1))


def _is_heading(fields: list[str], last: list[str], alone: bool) -> bool:
    """Whether a line is a title or a header, judged beside the `last` line unless it is `alone`.

    A row of data with a name or a typing error in it must not pass as one.
    """
    if not any(map(_is_word, fields)):
        return False
    numbers = list(map(is_number, fields))
    return not any(numbers) or (len(fields) != len(last) and not alone)


def _has_numbered_columns(rows: list[Row]) -> bool:
    """pandas heads its columns 0, 1, 2 …, which can be told from data only if no whole number follows."""
    first = rows[0][1]
    if len(rows) < 2 or len(first) < 2:
        return False
    if not first[0]:
        return _counts(first[1:])
    second = rows[1][1]
    # "0 1" alone could well be data, unless complex numbers follow.
    plausible = len(first) > 2 or any(field.rstrip(")").endswith("j") for field in second)
    whole_number_follows = any(re.fullmatch(r"-?\d+", field) for field in second)
    return plausible and first[0] == "0" and _counts(first) and not whole_number_follows
