"""The scenarios of `gr-peach demo`, one to a module. Each module has the same five names:

Settings                 a dataclass of the flags that apply, with their defaults. It checks itself
measure(settings)        runs the simulation, and returns each estimator's scores
figures(scores)          the same for JSON
text(settings, scores)   the same as a table
draw(settings, scores)   the same as a Matplotlib figure
"""
