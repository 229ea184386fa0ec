"""Finding what separates the columns of a table of text."""

import csv
import re

from .numerals import is_number

_LINES_FOR_COMMAS = 10  # the last so many decide what the commas are
_STARTS_WITH_A_NUMBER = re.compile(r"[\s\"'(,;|]*([+-]?[.,]?\d|(?i:[+-]?(nan|inf)))")
_QUOTED = re.compile(r'"[^"]*"')
# Signs that a comma has split a decimal: a field holds two numbers with a space between, or starts as 05.
_HALF_OF_A_DECIMAL = re.compile(r"[\d.ij)] +[\d.(+-]|^0\d")


def split(line: str, delimiter: str) -> list[str]:
    """The fields of a line, without their quotes. The delimiter " " stands for any run of white space."""
    if delimiter == " ":
        return [field.strip('"') for field in line.split() if field != '"']
    if '"' in line:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = line.split(delimiter)
    return [field.strip() for field in fields]


def find_delimiter(lines: list[str]) -> str:
    """A semicolon, tab, bar, comma or space, judged from a table's last `lines`, which no title reaches."""
    rows = [line for line in lines if _STARTS_WITH_A_NUMBER.match(line)] or lines
    last, semicolons = rows[-1], rows[-1].count(";")
    # A single semicolon at the end of the line may be MATLAB's end of a row, and no delimiter.
    inside = last if semicolons > 1 else _QUOTED.sub("0", last).strip().rstrip(";")
    if ",\t" not in inside:  # There the tabs only align what commas separate.
        for delimiter in ";\t|":
            if delimiter in inside.strip(" "):
                return delimiter
    is_one_column = semicolons == 1 and last.rstrip().endswith(";") and not re.search(r"\d\s+[\d+-]", inside)
    return ";" if is_one_column else _comma_or_space(rows)


def _comma_or_space(rows: list[str]) -> str:
    """Commas may separate the columns, or be the decimal marks in columns that spaces separate."""
    latest = rows[-_LINES_FOR_COMMAS:]
    unquoted = [_QUOTED.sub(" 0 ", line) for line in latest]  # The spaces keep "a","b" from becoming 0,0.
    if not any("," in line for line in unquoted):
        return " "
    words = [word for line in unquoted for word in line.split()]
    spaces_work = all(is_number(word, ",") and not word.endswith(",") for word in words)
    by_commas = [split(line.rstrip(", "), ",") for line in latest]
    commas_work = (
        len(set(map(len, by_commas[-2:]))) == 1
        and all(is_number(field) and not _HALF_OF_A_DECIMAL.search(field) for field in by_commas[-1][1:])
        and not any(re.search(r",0\d", line) for line in rows)  # as in 1,05
    )
    if not spaces_work:
        return ","
    if not commas_work:
        return " "
    if all(line.endswith("\t") for line in rows):  # Tab-separated, with only one column filled.
        return "\t"
    if len(rows) > 2:  # Fewer are far likelier a small matrix of whole numbers, such as 2 x 2 pilots.
        raise ValueError(
            f"{rows[-1].strip()!r} could be one number with a decimal comma, or two numbers; "
            "save the file with decimal points, or with semicolons between the columns"
        )
    return ","
