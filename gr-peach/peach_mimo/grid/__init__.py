"""Channel estimation over antennas, carriers and symbols together, for each user.

`pattern` finds each user's blocks and tiles of pilots, and `pilots` despreads them. A `model` of the user has
a basis along each axis, from its `delays`, `doppler` and `antennas`. `joint` estimates all users at once in
those bases, and `estimate` holds the result. `learner` decides when a model is fitted again, by the test in
`memory`. `estimator` is the public face of all that.
"""
