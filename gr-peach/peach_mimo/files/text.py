"""Matrices as text, the way MATLAB, Octave, NumPy and spreadsheets write them."""

import io
import re
from dataclasses import dataclass

import numpy as np

from ..frames import Array
from .decoding import decode
from .delimiters import find_delimiter, split
from .labels import Row, names_parts, without_labels
from .numerals import decimal_mark, parse_number

MAX_BYTES = 2**28

_LINES_FOR_DELIMITER = 20  # at the end of the table
_START_CHARACTERS = 2**14  # of a long table: more than any title and header

# What word processors make of a minus and a space, and marks that are no content.
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None})
_REAL = r"(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)?|(?i:nan|inf(?:inity)?))"
_SPACED = re.compile(rf"(?<=[\d.nNf]) *([+-]) +(?={_REAL}\*?[ij]\b)")  # 1 + 2i
_ALIGNED = re.compile(rf"(?<=[\d.]) +(?=[+-]{_REAL} *j\b|j\b)")  # [1. +2.j], as NumPy prints it
_PAIR = re.compile(r"\( *([^\s,()]+) *, *([^\s,()]+) *\)")  # Octave, C++ and Fortran
_BRACKETED = re.compile(r"\([\d.]+\)")
_FACTOR = re.compile(r"(\d\.\d+e[+-]\d+) \*")  # as MATLAB displays a common factor
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//|```")  # but not a spreadsheet's #N/A or #DIV/0!
_LITERAL = re.compile(  # [...], H = [...]; or array([...], dtype=complex64)
    r"\s*(?:\w+\s*=\s*)?(?:(?:np\.)?array\()?\[(.*)\](?:, *dtype=\w+)?\)?;?\s*", re.S
)


@dataclass
class _Content:
    lines: list[tuple[int, str]]  # each with its number, without comments
    factor: float = 1.0  # common to all values
    delimiter: str | None = None  # if a line such as Excel's "sep=;" declares it


@dataclass(frozen=True)
class _Table:
    """A table's values, and how they were written."""

    values: Array
    first_line: int  # of the values, counted from 1
    delimiter: str
    decimal: str


def parse_matrix(data: bytes) -> Array:
    """A 2-D array: real, unless a value has an imaginary part."""
    text = decode(data).translate(_LOOKALIKES)
    matrix = _by_numpy(text)
    return _table(text).values if matrix is None else matrix


def _table(text: str) -> _Table:
    """From any table. It takes a few hundred bytes for each line, and microseconds for each value."""
    content = _content(text)
    last_lines = [line for _, line in content.lines[-_LINES_FOR_DELIMITER:]]
    delimiter = content.delimiter or find_delimiter(last_lines)
    rows = _trimmed([(number, split(line, delimiter)) for number, line in content.lines])
    rows, header = without_labels(rows)
    decimal = decimal_mark([field for _, fields in rows for field in fields], delimiter)
    first_line, width = rows[0][0], len(rows[0][1])
    for number, fields in rows:
        if len(fields) != width:
            raise ValueError(f"line {number} has {len(fields)} values, but line {first_line} has {width}")
    matrix = np.empty((len(rows), width), complex)
    for row, (number, fields) in zip(matrix, rows, strict=True):
        try:
            row[:] = [parse_number(field, decimal) for field in fields]
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
    if content.factor != 1:
        matrix *= content.factor
    matrix = _joined_parts(matrix) if names_parts(header, width) else _real_if_possible(matrix)
    return _Table(matrix, first_line, delimiter, decimal)


def _joined_parts(matrix: Array) -> Array:
    """From real and imaginary parts in turn."""
    return np.ascontiguousarray(matrix.real).view(complex)


def _real_if_possible(matrix: Array) -> Array:
    return matrix if matrix.imag.any() else np.ascontiguousarray(matrix.real)


def _by_numpy(text: str) -> Array | None:
    """A long table by NumPy's parser, or None if that cannot serve.

    `_table` reads the start, which shows the labels, the delimiter and the decimal mark. NumPy then reads all
    the values, and must find the same ones in that start.
    """
    cut = text.find("\n", _START_CHARACTERS)
    if not 0 < cut < len(text) // 2:
        return None
    try:
        start = _table(text[:cut])
        values = _loaded(text, start)
    except ValueError:  # `_table` may still read the whole, or else names the line.
        return None
    readings = [values]
    if values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all():  # The first column may count the rows.
        readings.append(values[:, 1:])
    for reading in readings:
        are_parts = reading.shape[1] == 2 * start.values.shape[1]
        matrix = _joined_parts(reading) if are_parts else _real_if_possible(reading)
        if np.array_equal(matrix[: len(start.values)], start.values, equal_nan=True):
            return matrix
    return None


def _loaded(text: str, start: _Table) -> Array:
    """All values from the first line of the `start` on. It raises ValueError for any that is not plain."""
    lines = io.StringIO(text, newline=None)
    for _ in range(start.first_line - 1):
        lines.readline()
    body = lines.read().replace(start.delimiter + "\n", "\n")  # Spreadsheets may end each line in one.
    if start.decimal == ",":
        body = body.replace(".", "?").replace(",", ".")  # A point may set off thousands, and must not pass.
    body = _PAIR.sub(r"\1+\2j", body).replace("i", "j").replace("jnf", "inf")
    if _BRACKETED.search(body):
        raise ValueError("NumPy would read an accountant's negative number as positive")
    delimiter = None if start.delimiter == " " else start.delimiter
    dtype = complex if "j" in body else float
    return np.loadtxt(io.StringIO(body), dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=2)


def _content(text: str) -> _Content:
    """The lines that hold something, with each complex number written as one word."""
    if len(re.findall(r"^# name:", text, re.M)) > 1 or re.search(r"^# ndims:", text, re.M):
        raise ValueError("Octave text with several variables or dimensions is not read; use save -v7")
    if literal := _LITERAL.fullmatch(text):
        text = _rows_as_lines(literal[1])
    content = _Content([])
    for number, line in enumerate(text.splitlines(), 1):
        bare = line.strip()
        if declared := re.fullmatch(r"sep=(.)", line):
            content.delimiter = declared[1]
        elif common := _FACTOR.fullmatch(bare):
            content.factor = float(common[1])
        elif bare.strip(',;"\t ') and not _COMMENT.match(bare):
            # The tests for a character spare most lines the slow patterns.
            if "(" in line:
                line = _PAIR.sub(r"\1+\2j", line)
            if " " in bare:
                line = _SPACED.sub(r"\1", line)
            content.lines.append((number, line))
    if not content.lines:
        raise ValueError("it holds no numbers")
    return content


def _rows_as_lines(body: str) -> str:
    """From what is within the outer brackets of MATLAB's [1 2; 3 4], or of Python's [[1, 2], [3, 4]]."""
    if not body.lstrip().startswith("["):
        return body.replace(";", "\n")
    if body.lstrip()[1:].lstrip().startswith("["):
        raise ValueError("text holds at most two dimensions; save it as .npy or .mat")
    one_line = re.sub(r"[\r\n\[]", " ", _ALIGNED.sub("", body))
    return re.sub(r"\]\s*,?", "\n", one_line)


def _trimmed(rows: list[Row]) -> list[Row]:
    """Without the empty columns on either side."""
    for _, fields in rows:
        while fields and not fields[-1]:
            fields.pop()
    rows = [row for row in rows if row[1]]
    # The last rows are data, while a title may start further left.
    indent = min(next(index for index, field in enumerate(fields) if field) for _, fields in rows[-2:])
    return [(number, fields[indent:] if not any(fields[:indent]) else fields) for number, fields in rows]
