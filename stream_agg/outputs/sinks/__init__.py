"""Output topics of flat rows with a schema, as `docs/reference/sinks.md` describes them.

`layouts` has the columns, and `table` writes them as records. `consensus` and `scores` keep each
kind of sink in step with the default topic of the same name.
"""
