"""From antenna samples to resource grids: the `Grids` of `grids.py`.

For frames with a preamble or training, begin with `synchronizer.py`, which calls two stages:

1. Acquisition. `search.py` picks frames from the peaks of the scores in `preamble.py`, which come from
   `matched_filter.py`. `gate.py` spares it the silence between bursts, `jamming.py` helps it through
   interference, and `buffer.py` holds the samples.
2. Fine synchronization. `fine.py` takes the frame's preamble and first training (`known.py`), and measures
   the carrier offsets (`offsets.py`), the timing (`timing.py` for OFDM, `symbol_timing.py` for a single
   carrier), DC, and the covariance of noise and interference. For GNU Radio's stock frame, `sync_words.py`
   has the known part.

NR slots have no preamble, and `nr/` finds them by their DM-RS. `clock.py` turns a radio's time stamps into
the times of frames.

A *position* counts samples from the start of the stream. Carrier offsets are in cycles a sample.
"""
