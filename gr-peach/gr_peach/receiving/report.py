"""The report of `gr-peach receive`, as a JSON document and as text."""

import math
from typing import Any

import peach_mimo as pm
from peach_mimo.files.recordings.recording import Recording
from peach_mimo.waveforms.nr.numerology import SFN_PERIOD

from ..reporting.output import table
from . import advice
from .inputs import Inputs
from .reception import Reception
from .roster import Roster

_FIGURES = ["EVM", "SINR", "offset (cycles/sample)", "timing (samples)"]


def summary(inputs: Inputs, reception: Reception) -> dict[str, Any]:
    """All but the diagnosis."""
    source, frame, receiver = inputs.source, inputs.frame, reception.receiver
    users = reception.tally.users(inputs.sample_rate)
    document = {
        "n_rx": source.n_rx,
        **({"samples": source.length} if isinstance(source, Recording) else {"slots": len(source)}),
        "frames": receiver.frames,
        "decoded_frames": reception.tally.decoded,
        "dropped_frames": receiver.dropped_frames,
        "lost_samples": reception.clock.lost,
        "bad_symbols": reception.bad_symbols,
        "modulation": frame.modulation,
        "evm_db": reception.evm_db,
        "users": users,
        "all_users": reception.tally.all_users() | {"evm_db": reception.total_evm_db},
    }
    if inputs.grants:
        document |= {
            "users": [blocks | user for blocks, user in zip(reception.blocks.of_users(), users, strict=True)],
            "carrier": {
                key: value for key, value in frame._arguments().items() if key not in ("users", "slot")
            },
            "first_slot": reception.first_slot,
            "missing_slots": reception.missing_slots,
            **reception.blocks.totals(),
            "columns": [{"rnti": rnti, "layer": layer} for rnti, layer in reception.roster.columns],
        }
    if inputs.grants or frame.payload_bytes:
        document["transport_blocks"] = reception.blocks.listed
    return document


def as_text(document: dict[str, Any], roster: Roster) -> str:
    size = "{slots} slots" if "slots" in document else "{samples} samples"
    title = "{n_rx} antennas, " + size + ", frames found: {frames}, frames decoded: {decoded_frames}"
    if document["dropped_frames"]:
        title += ", dropped: {dropped_frames}"
    if document["lost_samples"]:
        title += ", samples lost: {lost_samples}"
    parts = [title.format(**document)]
    if isinstance(roster.carrier, pm.NRFrame) and not roster.is_fixed:
        parts[0] += "\n" + _about_grants(document, roster.carrier)
    if document["frames"]:
        parts.append(_table(document, roster))
    return "\n\n".join([*parts, *map(advice.as_text, document["diagnosis"])])


def _about_grants(document: dict[str, Any], carrier: pm.NRFrame) -> str:
    lines = [f"{carrier.prbs} PRBs at {carrier.spacing_khz} kHz"]
    if (first := document["first_slot"]) is not None:
        sfn, slot = divmod(first, carrier._numerology.slots)
        what = "grid" if "slots" in document else "slot found"
        lines[0] += f"; the first {what} is slot {first} (SFN {sfn % SFN_PERIOD}, slot {slot})"
    if document["missing_slots"]:
        lines.append("slots with grants that were not found in the recording: {missing_slots}")
    lines.append("blocks: {blocks}, decoded: {decoded_blocks}")
    if document["logged_decoded_blocks"] is not None:
        lines[-1] += (
            ", by the base station: {logged_decoded_blocks}, only by us: {only_ours}, "
            "only by the base station: {only_logged}"
        )
    return "\n".join(lines).format(**document)


def _table(document: dict[str, Any], roster: Roster) -> str:
    counts = {"present": "present_frames", "decoded": "decoded_frames"}
    if not roster.is_fixed:
        counts = {"blocks": "blocks", "ours OK": "decoded_blocks"}
        if document["logged_decoded_blocks"] is not None:
            counts["base station OK"] = "logged_decoded_blocks"
    users = zip(roster.numbers, document["users"], document["evm_db"], strict=True)
    named = [(str(number), user | {"evm_db": evm_db}) for number, user, evm_db in users]
    named.append(("all", document | document["all_users"]))  # The document has the totals of the blocks.
    rows = (
        [name, *("-" if user[key] is None else str(user[key]) for key in counts.values()), *_figures(user)]
        for name, user in named
        if user.get("blocks") != 0
    )
    return table([roster.heading, *counts, *_FIGURES], rows)


def _figures(user: dict[str, Any]) -> list[str]:
    def shown(layout: str, key: str, otherwise: str = "-") -> str:
        return layout.format(user[key]) if math.isfinite(user.get(key, math.nan)) else otherwise

    return [
        shown("{:.2f} dB", "evm_db"),
        shown("{:.1f} dB", "sinr_db"),
        shown("{:+.2e}", "frequency_offset") + shown(" = {:+.0f} Hz", "frequency_offset_hz", ""),
        shown("{:.1f}", "timing"),
    ]
