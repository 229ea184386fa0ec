"""A scenario over a grid of settings, on many processes. docs/sweeps.md is the manual.

plan       reads the sweep's file, and checks all its points
point      one point's trials, and when it has enough
workers    run the trials, on this machine's cores or on Dask
journal    keeps each finished trial, so that a sweep resumes
intervals  each metric's value and confidence interval
table      the rows and their CSV
curves     the plot
sweep      calls those in order
"""
