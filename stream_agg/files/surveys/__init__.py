"""Making events from tables of forecasts.

`roles` finds what each column is for, and `layout` where the forecasts are. `subjects` says what
each row is about. `questions` gathers the forecasts and `outcomes` the outcomes, which `survey`
turns into events.
"""
