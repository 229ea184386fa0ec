id: peach_grid_estimator
label: Grid Estimator
category: '[PEACH]/6 Compare Estimators'
flags: [python]

parameters:
-   id: n_rx
    label: Rx Antennas
    dtype: int
    default: peach_link_0.n_rx
-   id: pilots
    label: Pilots
    dtype: raw
    default: peach.variable.comb_pilots(peach_link_0.n_tx, symbols=14, carriers=48, at=(2, 11))
-   id: noise
    label: Noise Variance
    dtype: raw
    default: None
    hide: part
-   id: degree
    label: Degree
    dtype: raw
    default: None
    hide: part

inputs:
-   label: Y
    domain: stream
    dtype: complex
    vlen: ${ n_rx }

outputs:
-   label: H est
    domain: stream
    dtype: complex
    vlen: ${ n_rx * pilots.shape[-1] }
-   label: error
    domain: stream
    dtype: float
    vlen: ${ pilots.shape[-1] }
    optional: true

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.within('n_rx', 1) }
- ${ peach.companion.check('pilots.ndim in (3, 4)',
    'Pilots has the shape {pilots.shape}; give (symbols, carriers, users), or a stack of such grids.') }
- ${ peach.companion.within('noise', 0) }
- ${ peach.companion.within('degree', 0, 1024) }

templates:
    imports: from gnuradio import peach
    make: peach.grid_estimator(n_rx=${n_rx}, pilots=${pilots}, noise=${noise}, degree=${degree})

documentation: |
    Estimates each user's channel on an OFDM resource grid, over antennas, carriers and symbols together. It learns each user's delays, directions and speed from the grids themselves.

    Input Y: one item for each resource element, after the FFT: all carriers of the first symbol, then of the next. The stream starts with a grid.
    Output H est: the estimate of vec(H) at each element, with the input's tags. A tag restart lists the users that changed in a grid, and a Function Probe can call restarts. A grid with NaN or Inf at a pilot comes out as NaN, with the tag bad_frame.
    Output error (optional): the expected squared error of each user at each element.

    Rx Antennas: the number of receive antennas.
    Pilots: a NumPy array of (symbols, carriers, users), with 0 where a user sends none. With one more axis in front, the grids take its pilots in turn. Users must be orthogonal over a few neighbouring pilots: combs, cover codes, scattered pilots or parts of the band.
    Noise Variance: at each antenna, or None to have it learned.
    Degree: of the polynomial that separates the users. None takes as high a degree as each grid needs.

file_format: 1
