"""Matrices as text, the way MATLAB, Octave, NumPy and spreadsheets write them."""

import codecs
import csv
import re

import numpy as np

from ..frames import Array
from .labels import Row, names_parts, without_labels
from .numerals import decimal_mark, is_number, parse_number

MAX_BYTES = 2**28

_MARKS = {"utf-8-sig": [codecs.BOM_UTF8], "utf-32": [codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE]}
_MARKS["utf-16"] = [codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE]
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None})
_REAL = r"(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)?|(?i:nan|inf(?:inity)?))"
_SPACED = re.compile(rf"(?<=[\d.nNf]) *([+-]) +(?={_REAL}\*?[ij]\b)")  # 1 + 2i
_ALIGNED = re.compile(rf"(?<=[\d.]) +(?=[+-]{_REAL} *j\b|j\b)")  # [1. +2.j], as NumPy prints it
_PAIR = re.compile(r"\( *([^\s,()]+) *, *([^\s,()]+) *\)")  # Octave, C++ and Fortran
_FACTOR = re.compile(r"(\d\.\d+e[+-]\d+) \*")  # as MATLAB displays a common factor


def decode(data: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if data.startswith(tuple(marks)):
            return data.decode(encoding)
    start = data[:200]
    for encoding, zeros in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if zeros.count(0) > 0.8 * len(zeros) and start.count(0) < 0.6 * len(start):
            return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:  # A legacy code page. Only titles can differ between those.
        return data.decode("cp1252", "replace")


def looks_like_text(start: bytes) -> bool:
    # The floats of an 8-bit radio may hold no control character. But half of them are negative, and about 1.
    signs_and_exponents = np.frombuffer(start, np.uint8)[3::4]
    sizes, negative = signs_and_exponents & 0x7F, signs_and_exponents >> 7
    if len(sizes) > 16 and ((sizes >= 0x38) & (sizes <= 0x47)).all() and negative.any():
        return False
    if b"\n" not in start and (np.frombuffer(start, np.uint8) > 127).mean() > 0.3:  # its unsigned bytes
        return False
    try:
        text = decode(start[: len(start) // 4 * 4] if len(start) > 1024 else start)
    except UnicodeDecodeError:
        return False
    return not re.search(r"[\x00-\x08\x0e-\x19\x1b-\x1f]", text)


def parse_matrix(data: bytes) -> Array:
    """A 2-D array: real, unless a value has an imaginary part."""
    lines, factor, delimiter = _lines(decode(data).translate(_LOOKALIKES))
    delimiter = delimiter or _delimiter([line for _, line in lines[-20:]])
    rows = _trimmed([(number, _split(line, delimiter)) for number, line in lines])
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
    if factor != 1:
        matrix *= factor
    if names_parts(header, matrix.shape[1]):
        return np.ascontiguousarray(matrix.real).view(complex)
    return matrix if matrix.imag.any() else matrix.real.copy()


def _lines(text: str) -> tuple[list[tuple[int, str]], float, str | None]:
    """The numbered lines that hold content, a common factor, and a declared delimiter."""
    if len(re.findall(r"^# name:", text, re.M)) > 1 or re.search(r"^# ndims:", text, re.M):
        raise ValueError("Octave text with several variables or dimensions is not read; use save -v7")
    if printed := re.fullmatch(
        r"\s*(?:\w+\s*=\s*)?(?:(?:np\.)?array\()?\[(.*)\](?:, *dtype=\w+)?\)?;?\s*", text, re.S
    ):
        body = printed[1]
        nested = body.lstrip().startswith("[")
        if nested and body.lstrip()[1:].lstrip().startswith("["):
            raise ValueError("text holds at most two dimensions; save it as .npy or .mat")
        body = _ALIGNED.sub("", body) if nested else body
        text = re.sub(r"\]\s*,?", "\n", re.sub(r"[\r\n\[]", " ", body)) if nested else body.replace(";", "\n")
    lines, factor, delimiter = [], 1.0, None
    for number, line in enumerate(text.splitlines(), 1):
        bare = line.strip()
        if declared := re.fullmatch(r"sep=(.)", line):
            delimiter = declared[1]
        elif common := _FACTOR.fullmatch(bare):
            factor = float(common[1])
        elif bare.strip(',;"\t ') and not re.match(r"#(?!N/A|[A-Z/0]+[!?])|%|//|```", bare):
            line = _PAIR.sub(r"\1+\2j", line) if "(" in line else line
            lines.append((number, _SPACED.sub(r"\1", line) if " " in bare else line))
    if not lines:
        raise ValueError("it holds no numbers")
    return lines, factor, delimiter


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [field.strip('"') for field in line.split()]
    fields = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if '"' in line
        else line.split(delimiter)
    )
    return [field.strip() for field in fields]


def _delimiter(lines: list[str]) -> str:
    """Judged from the last lines, which a title does not reach."""
    numeric = [
        line for line in lines if re.match(r"[\s\"'(,;|]*([+-]?[.,]?\d|(?i:[+-]?(nan|inf)))", line)
    ] or lines
    last = (
        re.sub(r'"[^"]*"', "0", numeric[-1]).strip().rstrip(";")
        if len(numeric[-1].split(";")) < 3
        else numeric[-1]
    )
    for delimiter in ";\t|":
        if delimiter in last.strip(" ") and not re.search(r",\t", last):
            return delimiter
    if (
        len(numeric[-1].split(";")) == 2
        and numeric[-1].rstrip().endswith(";")
        and not re.search(r"\d\s+[\d+-]", last)
    ):
        return ";"
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in numeric[-10:]]
    if not any("," in line for line in unquoted):
        return " "
    split = [_split(line.rstrip(", "), ",") for line in numeric[-10:]]
    by_commas = len(set(map(len, split[-2:]))) == 1 and all(
        is_number(field) and not re.search(r"[\d.ij)] +[\d.(+-]|^0\d", field) for field in split[-1][1:]
    )
    fields = [field for line in unquoted for field in line.split()]
    by_spaces = all(is_number(field, ",") and not field.endswith(",") for field in fields)
    if by_commas and by_spaces and len(numeric) > 2 and not any(re.search(r",0\d", line) for line in numeric):
        raise ValueError(
            f"{numeric[-1].strip()!r} could be one number with a decimal comma, or two numbers; "
            "save the file with decimal points, or with semicolons between the columns"
        )
    return (
        " "
        if by_spaces and not (by_commas and not any(re.search(r",0\d", line) for line in numeric))
        else ","
    )


def _trimmed(rows: list[Row]) -> list[Row]:
    """Without the empty columns on either side."""
    for _, fields in rows:
        while fields and not fields[-1]:
            fields.pop()
    rows = [row for row in rows if row[1]]
    indent = min(next(index for index, field in enumerate(fields) if field) for _, fields in rows[-2:])
    return [(number, fields[indent:] if not any(fields[:indent]) else fields) for number, fields in rows]
