"""The events that the worker reads and publishes, as `docs/reference/events.md` describes them.

Start with `validator`, which returns a `batch`. `decoding` turns a record into the types of `wire`,
and `validation` turns those into the compact types of `valid`, which the engine works on. `bulk`
does the same for many forecasts at once. What cannot be used becomes a `rejection`. `output`
has the published events. The docstrings of the classes in `wire` and `output` are published too, as
the descriptions in the JSON Schemas.
"""
