"""The events that the worker reads and publishes, as `docs/events.md` describes them.

Start with `reader`. `decoding` turns a record into the types of `wire`, and `validation` turns
those into the compact types of `valid`, which the engine works on. For many `records` at once,
`bulk` gives the same forecasts as `columns`. What cannot be used becomes a `rejection`. `output`
has the published events. The docstrings of the classes in `wire` and `output` are published too, as
the descriptions in the JSON Schemas.
"""
