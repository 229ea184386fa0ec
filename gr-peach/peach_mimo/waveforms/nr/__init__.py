"""The 5G NR uplink shared channel, PUSCH."""
