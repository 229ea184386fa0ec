"""Real and complex numbers as text."""

import re
from contextlib import suppress

# By the decimal mark: a number with its thousands set off, as in 1,234.5 or 1.234,5.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def parse_number(field: str, decimal: str = ".") -> complex:
    """A number such as 1.5, 1D3, 1+2i or (1-2j), whose `decimal` mark is "." or ","."""
    if re.fullmatch(r"\([\d.,]+\)", field):
        raise ValueError(f"{field!r} may be an accountant's negative number (use a minus sign)")
    text = field.replace(" ", "").strip("()'").replace("+-", "-")
    if _GROUPED[decimal].fullmatch(text):
        text = text.replace("," if decimal == "." else ".", "")
    elif decimal == "," and "." in text:
        raise ValueError(f"{field!r} has a decimal point among decimal commas")
    text = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", text.replace(decimal, "."))  # Fortran's exponent
    try:
        # Python would read 1_0 as 10, so an underscore becomes a space, which it refuses.
        return complex(re.sub(r"\*?[iI]$", "j", text).replace("_", " "))
    except ValueError:
        raise ValueError(f"{field!r} is not a number (write NaN for a missing value)") from None


def is_number(field: str, decimals: str = ".,") -> bool:
    """Whether `parse_number` takes it with any of these decimal marks."""
    for decimal in decimals:
        with suppress(ValueError):
            parse_number(field, decimal)
            return True
    return False


def decimal_mark(fields: list[str], delimiter: str) -> str:
    """ "." or ",", judged from all `fields` of a table and the `delimiter` between them."""
    marked = [field for field in fields if "," in field]
    if not marked:
        return "."
    if not all(_GROUPED["."].fullmatch(field) for field in marked):
        return ","
    # Every comma could also set off thousands.
    if any("." in field for field in fields):
        return "."
    if delimiter == ";":
        return ","
    raise ValueError(f"in {marked[0]!r} the comma could mark decimals or thousands; save with decimal points")
