"""Matrices as text, the way MATLAB, Octave, NumPy and spreadsheets write them."""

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

# What word processors make of a minus and a space, and marks that are no content.
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None})
_REAL = r"(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)?|(?i:nan|inf(?:inity)?))"
_SPACED = re.compile(rf"(?<=[\d.nNf]) *([+-]) +(?={_REAL}\*?[ij]\b)")  # 1 + 2i
_ALIGNED = re.compile(rf"(?<=[\d.]) +(?=[+-]{_REAL} *j\b|j\b)")  # [1. +2.j], as NumPy prints it
_PAIR = re.compile(r"\( *([^\s,()]+) *, *([^\s,()]+) *\)")  # Octave, C++ and Fortran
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


def parse_matrix(data: bytes) -> Array:
    """A 2-D array: real, unless a value has an imaginary part."""
    content = _content(decode(data).translate(_LOOKALIKES))
    last_lines = [line for _, line in content.lines[-_LINES_FOR_DELIMITER:]]
    delimiter = content.delimiter or find_delimiter(last_lines)
    rows = _trimmed([(number, split(line, delimiter)) for number, line in content.lines])
    rows, header = without_labels(rows)
    decimal = decimal_mark([field for _, fields in rows for field in fields], delimiter)
    values = []
    for number, fields in rows:
        if len(fields) != len(rows[0][1]):
            raise ValueError(
                f"line {number} has {len(fields)} values, but line {rows[0][0]} has {len(rows[0][1])}"
            )
        try:
            values.append([parse_number(field, decimal) for field in fields])
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
    matrix = np.array(values)
    if content.factor != 1:
        matrix *= content.factor
    if names_parts(header, matrix.shape[1]):
        return np.ascontiguousarray(matrix.real).view(complex)
    return matrix if matrix.imag.any() else matrix.real.copy()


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
