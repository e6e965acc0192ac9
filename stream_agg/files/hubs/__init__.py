"""Reading a hubverse forecast hub as events, and writing the consensus in its format.

A hub is a folder in which teams submit forecasts. Its terms are used here: a *model* is a
forecaster, a *round* is one deadline for submissions, *task ids* are the columns that say what is
forecast (such as location and horizon), and *target data* are the observed values.
"""
