"""From a grid's data and its channels to each layer's symbols and their noise variances.

Begin with `detect.py`, which calls these in order:

1. `equalizer.py` separates the layers. `combiner.py` offers that for one narrow band, as `Combiner`.
2. `tracker.py` follows each layer's phase through the frame, by its pilot tones and then its decisions.
   `decisions.py` says how far those can be trusted at any noise variance. Without tones, `blind.py` gives it
   a start where the symbols are too noisy to decide.
3. `crosstalk.py` takes out what is left of the other layers.
4. `variances.py` brings the equalizer's noise variances into line with the errors that the decisions show.

`dropped_samples.py` wraps `detect`, and tries a frame again without the antennas of a radio that has dropped
samples.

`residual.py` takes the decided layers out of the data, which shows the interference and the estimate's error.
`contamination.py` finds pilot contamination in the data.

From step 2 on, a *row* holds one layer's symbols in one frame, as (blocks, width). A *block* is the symbols
that share one measurement of the phase: an OFDM symbol, or 16 symbols of a single carrier.
"""
