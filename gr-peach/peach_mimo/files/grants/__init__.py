"""Files of NR grants: our JSON lines, Aerial's records and srsRAN's log. docs/formats.md describes them."""

from .entries import parse_entry
from .loading import GrantFile, ScheduledSlot, load_grants

__all__ = ["GrantFile", "ScheduledSlot", "load_grants", "parse_entry"]
