"""Reading the input topics: the two default ones, and the sources of `docs/reference/sources.md`.

Start with `inputs`, which validates the records of any of them. A source's records first go through
`reader`, with the schemas that `schemas` fetches from the registry.

A format (`json`, `avro` or `protobuf`) decodes each record to a *row*, which
is a dictionary of plain values and of `logical` ones. `envelopes` or `debezium` finds the
part of the row that matters, and `mapping` makes an event of it, with each field in the form that
`fields` gives it. The event is then written as JSON, and is treated like one from a default topic.
"""
