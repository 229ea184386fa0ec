"""The modulation and code rate of each MCS index (TS 38.214, 6.1.4.1)."""

# The code rates in 1024ths, in the order of the index. Tables 5.1.3.1-1, 5.1.3.1-2 and 5.1.3.1-3:
_RATES: dict[int, dict[str, tuple[float, ...]]] = {
    1: {
        "qpsk": (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        "16qam": (340, 378, 434, 490, 553, 616, 658),
        "64qam": (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        "qpsk": (120, 193, 308, 449, 602),
        "16qam": (378, 434, 490, 553, 616, 658),
        "64qam": (466, 517, 567, 616, 666, 719, 772, 822, 873),
        "256qam": (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
    3: {
        "qpsk": (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        "16qam": (340, 378, 434, 490, 553, 616),
        "64qam": (438, 466, 517, 567, 616, 666, 719, 772),
    },
}
# With transform precoding, Tables 6.1.4.1-1 and 6.1.4.1-2 take the places of the first and the third. A phone
# without π/2-BPSK sends those rows as QPSK at half the rate.
_PRECODED_RATES: dict[int, dict[str, tuple[float, ...]]] = {
    1: {
        "bpsk": (240, 314),
        "qpsk": (193, 251, 308, 379, 449, 526, 602, 679),
        "16qam": (340, 378, 434, 490, 553, 616, 658),
        "64qam": (466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: _RATES[2],
    3: {
        "bpsk": (60, 80, 100, 128, 156, 198),
        "qpsk": (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        "16qam": (378, 434, 490, 553, 616, 658, 699, 772),
        "64qam": (567, 616, 666, 772),
    },
}
TABLES = len(_RATES)


def mcs_rows(
    table: int, transform_precoding: bool = False, pi2_bpsk: bool = False
) -> list[tuple[str, float]]:
    """The modulation and the code rate of each index. "bpsk" is π/2-BPSK."""
    return [
        ("qpsk", rate / 2048) if modulation == "bpsk" and not pi2_bpsk else (modulation, rate / 1024)
        for modulation, rates in (_PRECODED_RATES if transform_precoding else _RATES)[table].items()
        for rate in rates
    ]
