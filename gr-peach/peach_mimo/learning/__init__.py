"""A `Link` from received pilots.

`learner` keeps a `window` of despread frames and watches for `changes`; `schedule` says when it is refitted.
`fit` splits the frames into `folds` for cross-validation and hands these `observations` to one of the
`structures`. Most of those are built from covariance matrices that `factor` estimates.
"""
