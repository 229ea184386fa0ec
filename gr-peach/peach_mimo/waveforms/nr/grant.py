"""One grant: from the dictionary that docs/nr.md describes to a checked `Allocation`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np
from scipy import fft

from ... import checks
from ...coding.constellations import QAM_SIDES
from ...coding.uci import UCI
from .allocation import Allocation, Pusch, Sounding
from .dmrs import CDM_GROUPS, DMRS
from .keys import Keys
from .low_papr import HOPPINGS
from .mcs import TABLES, mcs_rows
from .numerology import PRB_CARRIERS, SYMBOLS
from .srs import sounding

_PLACE_KEYS = "rnti", "first_prb", "prbs", "first_symbol", "symbols"
_SIZE_KEYS = "modulation", "payload_bytes", "code_rate"  # which stand in for `mcs`
_OPTIONS = "harq_id", "rv", "new_data", "tbs_lbrm_bits", "transform_precoding", "pi2_bpsk", "dc_carrier"
KEYS = *_PLACE_KEYS, "mcs_table", "mcs", *_SIZE_KEYS, "scrambling_id", "dmrs", *_OPTIONS, "uci", "srs"

_LAST_RNTI = 2**16 - 1
_LAST_MCS = 31  # The indices past a table's rows state only the modulation of a retransmission.
_MOST_LAYERS = 4  # of one code word
_MOST_PORTS = 12  # with DM-RS of type 2 and length 2
_MOST_PROCESSES = 32
_LARGEST_PAYLOAD = 160_000  # bytes: a little more than 4 layers of 256-QAM carry on 275 PRBs
_MOST_UCI_BITS = 1706  # of one field (TS 38.212, 5.2.1)
_LARGEST_BETA = 126  # TS 38.213, Table 9.3-1
_DEFAULT_BETAS = 20.0, 6.25, 6.25  # for the indices 11, 13 and 13 that apply unless others are configured
# By their length: the DM-RS symbols of a whole slot with one additional position (TS 38.211, 6.4.1.1.3).
_DEFAULT_DMRS_SYMBOLS = {1: (2, 11), 2: (2, 3, 10, 11)}
_WHOLE_SLOTS = range(SYMBOLS), range(SYMBOLS - 1)  # the allocations for which the standard has those


def allocation(given: Any, earlier: Sequence[Allocation], grid_prbs: int, first_crb: int) -> Allocation:
    """For the dictionary `given`, on a grid of `grid_prbs` resource blocks from `first_crb` on.

    By default a user has the whole slot, and the first port that no `earlier` user has on its PRBs.
    """
    keys = Keys("a user", given, KEYS)
    rnti = keys.integer("rnti", default=None, low=0, high=_LAST_RNTI)
    if "srs" in keys:
        return _sounding(rnti, keys, grid_prbs, first_crb)
    first_prb = keys.integer("first_prb", default=0, low=0, high=grid_prbs - 1)
    prbs = keys.integer("prbs", default=grid_prbs - first_prb, low=1, high=grid_prbs - first_prb)
    first_symbol = keys.integer("first_symbol", default=0, low=0, high=SYMBOLS - 1)
    symbols = keys.integer("symbols", default=SYMBOLS - first_symbol, low=1, high=SYMBOLS - first_symbol)
    place: dict[str, Any] = dict(
        zip(_PLACE_KEYS, (rnti, first_prb, prbs, first_symbol, symbols), strict=True)
    )

    sharing = [each for each in earlier if first_prb - each.prbs < each.first_prb < first_prb + prbs]
    taken = {port for each in sharing if isinstance(each, Pusch) for port in each.dmrs.ports}
    free_port = min(set(range(len(taken) + 1)) - taken)
    scrambling_id = keys.integer("scrambling_id", default=0, low=0, high=1023)
    dmrs = _dmrs(
        keys.value("dmrs", {}), free_port, range(first_symbol, first_symbol + symbols), scrambling_id
    )

    options = _options(keys, grid_prbs)
    stated, modulation, rate = _size(keys, options["transform_precoding"], options["pi2_bpsk"])
    _check_precoding(options["transform_precoding"], prbs, modulation, dmrs)
    uci = _uci(keys.value("uci", None)) if "uci" in keys else None
    # Options that were left out stay out, so that a frame without them opens in any release.
    grant: dict[str, Any] = place | stated | {"scrambling_id": scrambling_id, "dmrs": asdict(dmrs)}
    if dmrs.hopping == "neither":
        del grant["dmrs"]["hopping"]
    grant |= {key: options[key] for key in _OPTIONS if key in keys} | ({"uci": asdict(uci)} if uci else {})
    del options["pi2_bpsk"]  # The modulation says it.
    size = {"modulation": modulation, "code_rate": rate, "payload_bytes": stated.get("payload_bytes")}
    coding: dict[str, Any] = size | options | {"scrambling_id": scrambling_id, "uci": uci}
    result = Pusch(**place, **coding, first_crb=first_crb, dmrs=dmrs, grant=grant)
    if not result.data_mask.any():
        raise ValueError("its DM-RS leaves no room for data; give it more symbols")
    assert result.code.size  # Making the code checks the sizes.
    return result


def _sounding(rnti: int, keys: Keys, grid_prbs: int, first_crb: int) -> Sounding:
    if others := [key for key in KEYS if key in keys and key not in ("rnti", "srs")]:
        raise ValueError(
            f'an SRS stands in place of data, and has no key "{others[0]}". For both in one slot, give the '
            "user two grants"
        )
    srs = sounding(keys.value("srs", None))
    return Sounding(
        rnti=rnti,
        first_crb=first_crb,
        first_prb=srs.first_prb(grid_prbs, first_crb),
        prbs=srs.prbs,
        first_symbol=srs.symbol_numbers[0],
        symbols=srs.symbols,
        srs=srs,
        grant={"rnti": rnti, "srs": asdict(srs)},
    )


def _options(keys: Keys, grid_prbs: int) -> dict[str, Any]:
    """The value of each of the `_OPTIONS`."""
    rv, carriers = keys.integer("rv", default=0, low=0, high=3), PRB_CARRIERS * grid_prbs

    def integer_or_none(key: str, default: int | None, low: int, high: int) -> int | None:
        value = keys.value(key, 0) if key in keys else default
        return None if value is None else checks.integer(key, value, low, high)

    return {
        "harq_id": keys.integer("harq_id", default=0, low=0, high=_MOST_PROCESSES - 1),
        "rv": rv,
        "new_data": keys.flag("new_data", default=rv == 0),
        "tbs_lbrm_bits": integer_or_none("tbs_lbrm_bits", None, 1, 2**31),
        "transform_precoding": keys.flag("transform_precoding", default=False),
        "pi2_bpsk": keys.flag("pi2_bpsk", default=False),
        "dc_carrier": integer_or_none("dc_carrier", carriers // 2, 0, carriers - 1),
    }


def _size(keys: Keys, transform_precoding: bool, pi2_bpsk: bool) -> tuple[dict[str, Any], str, float]:
    """The keys that state the transport block's size; the modulation; and the code rate."""
    table, instead = keys.integer("mcs_table", default=1, low=1, high=TABLES), ", ".join(_SIZE_KEYS)
    if pi2_bpsk and not transform_precoding:
        raise ValueError("pi2_bpsk needs transform_precoding")
    if any(key in keys for key in _SIZE_KEYS):
        if "mcs" in keys:
            raise ValueError(f"give either mcs, or in its place {instead}")
        modulation = keys.choice("modulation", None, ["pi/2-bpsk", "bpsk", *QAM_SIDES]).removeprefix("pi/2-")
        size = keys.integer("payload_bytes", default=None, low=1, high=_LARGEST_PAYLOAD)
        rate = keys.number("code_rate", default=None, low=0.01, high=1)
        return dict(zip(_SIZE_KEYS, (modulation, size, rate), strict=True)), modulation, rate
    rows = mcs_rows(table, transform_precoding, pi2_bpsk)
    try:
        mcs = keys.integer("mcs", default=None, low=0, high=len(rows) - 1)
    except ValueError as error:
        if "mcs" in keys and np.isscalar(value := keys.value("mcs", 0)) and value in range(_LAST_MCS + 1):
            raise ValueError(f"{error}. For a retransmission, give its block's {instead}") from None
        raise
    return {"mcs_table": table, "mcs": mcs}, *rows[mcs]


def _check_precoding(transform_precoding: bool, prbs: int, modulation: str, dmrs: DMRS) -> None:
    """TS 38.211, 6.3.1.3 and 6.3.1.4, and TS 38.214, 6.2.2."""
    if not transform_precoding:
        if modulation == "bpsk" or dmrs.hopping != "neither":
            what = "π/2-BPSK" if modulation == "bpsk" else "dmrs.hopping"
            raise ValueError(f"{what} needs transform_precoding")
    elif fft.next_fast_len(prbs, real=True) != prbs:
        raise ValueError(f"with transform precoding, prbs must be a product of 2, 3 and 5, not {prbs}")
    elif (len(dmrs.ports), dmrs.type, dmrs.cdm_groups_without_data) != (1, 1, 2):
        raise ValueError(
            "transform precoding needs one of dmrs.ports, dmrs.type 1, and no data in its symbols"
        )


def _uci(given: Any) -> UCI:
    keys = Keys("uci", given, [field.name for field in fields(UCI)], "uci.")
    betas = keys.value("beta", _DEFAULT_BETAS)
    if not isinstance(betas, list | tuple | np.ndarray) or len(betas) != len(_DEFAULT_BETAS):
        raise ValueError(
            f"uci.beta must list three factors, for the ACK and both parts of CSI, not {betas!r}"
        )
    sizes = [keys.integer(f"{field}_bits", 0, 0, _MOST_UCI_BITS) for field in ("ack", "csi1", "csi2")]
    # Logs have 0 for a field that is not sent.
    ack, csi1, csi2 = (
        checks.number("each of uci.beta", beta, 0.01 if size else 0, _LARGEST_BETA)
        for beta, size in zip(betas, sizes, strict=True)
    )
    alpha = keys.number("alpha", default=1.0, low=0.01 if any(sizes) else 0, high=1)
    return UCI(sizes[0], sizes[1], sizes[2], alpha, (ack, csi1, csi2))


def _dmrs(given: Mapping[str, Any], port: int, allocated: range, scrambling_id: int) -> DMRS:
    """The checked DM-RS within the `allocated` symbols. `port` and `scrambling_id` are its defaults."""
    keys = Keys("dmrs", given, [field.name for field in fields(DMRS)], "dmrs.")
    kind = keys.integer("type", default=1, low=1, high=2)
    length = keys.integer("length", default=1, low=1, high=2)
    usual = _DEFAULT_DMRS_SYMBOLS[length]
    if "symbols" not in keys and not set(usual) <= set(allocated):
        raise ValueError(f"its symbols do not hold the default DM-RS symbols, {usual}; give dmrs.symbols")
    if "symbols" not in keys and allocated not in _WHOLE_SLOTS:
        warnings.warn(
            f"the default DM-RS symbols, {usual}, are not the standard's for a grant on the symbols "
            f"{allocated[0]} to {allocated[-1]} (TS 38.211, 6.4.1.1.3). They are kept; give dmrs.symbols",
            stacklevel=2,
        )
    symbols = keys.integers("symbols", default=usual, low=allocated[0], high=allocated[-1])
    pairs = len(symbols) % 2 == 0 and (np.diff(symbols)[::2] == 1).all()
    if (np.diff(symbols) < 0).any() or (length == 2 and not pairs):
        raise ValueError(
            "dmrs.symbols must list every DM-RS symbol in order, both of each pair if length is 2, not "
            f"{symbols}"
        )
    ports = keys.integers("ports", default=(port,), low=0, high=_MOST_PORTS - 1)
    if max(ports) >= (count := 2 * CDM_GROUPS[kind] * length):
        raise ValueError(
            f"DM-RS of type {kind} and length {length} has the ports 0 to {count - 1}, not {max(ports)}. "
            "Length 2 has twice as many, and type 2 has half as many again as type 1"
        )
    checks.integer("the number of dmrs.ports, which is its layers,", len(ports), 1, _MOST_LAYERS)
    result = DMRS(
        type=kind,
        symbols=symbols,
        length=length,
        ports=ports,
        scrambling_id=keys.integer("scrambling_id", default=scrambling_id, low=0, high=2**16 - 1),
        n_scid=keys.integer("n_scid", default=0, low=0, high=1),
        cdm_groups_without_data=keys.integer(
            "cdm_groups_without_data", default=CDM_GROUPS[kind], low=1, high=CDM_GROUPS[kind]
        ),
        hopping=keys.choice("hopping", "neither", HOPPINGS),
    )
    if (group := max(map(result.group_of_port, ports))) >= result.cdm_groups_without_data:
        raise ValueError(
            f"a port is in CDM group {group}, so dmrs.cdm_groups_without_data must be above {group}"
        )
    return result
