"""Channel estimation over antennas, carriers and symbols together, for each user.

Estimating is a function of a grid, its pilots and the users' statistics:

1. `pattern` finds each user's *blocks* and *tiles* of pilots, and `pilots` despreads them.
2. A user's `statistics` give a `model` for each tile: `modes` along each axis, and their `variances`.
3. `joint` estimates all users at once in those modes, a `batch` of grids at a time.
4. `estimate` interpolates the result over the grid.

Learning is a separate step. The despread pilots (`observation`) go into running means: each user's delay
`profile`, `doppler` spectrum and `directions`, and for a tile that comes again, `recurring` and `carriers`.

`learner` runs both on a stream of grids, and measures the `noise`. `user` says when each user learns, and
`contradiction` when a grid overrules what was learned. `estimator` is the public face of all that, and
`least_squares` is the baseline.

Interference that is the same on all carriers is made white first (`interference`, `whitening`). What differs
between `subbands` is found in the pilots' `roughness`, by `measuring`, and enters the joint estimate.

Pilots that are not orthogonal need a careful `first_look` and a better `preconditioner`, and leave the doubts
of `overlap`. `long_pilots` resolves those with decoded data.

A narrow allocation also draws on the user's last wide estimates, its `soundings`.

Each user also keeps a `history` of its pilots, which only a `prediction` looks at.

`smoother` uses only the delay profile, ahead of an estimator that is given the antennas' statistics.
"""
