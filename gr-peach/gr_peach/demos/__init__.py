"""The scenarios of `gr-peach demo`, one to a module. Each module has the same five names:

DEFAULTS                 the settings that its flags can change, with their defaults
measure(settings)        checks them, runs the simulation, and returns each estimator's scores
figures(scores)          the same for JSON
text(settings, scores)   the same as a table
draw(settings, scores)   the same as a Matplotlib figure

All but `paper` are one trial of a scenario in `peach_mimo.scenarios`.
"""
