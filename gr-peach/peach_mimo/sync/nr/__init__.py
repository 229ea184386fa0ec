"""NR slots from samples. The uplink has no preamble, so slots are known by their DM-RS (`matching.py`).

Begin with `synchronizer.py`, which runs the slot clock through the grants in `schedule.py`. `acquisition.py`
finds the first slot, with the scores of `search.py`, and `demodulator.py` makes each slot's grid.
"""
