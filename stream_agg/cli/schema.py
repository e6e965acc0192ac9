"""`stream-agg schema`: printing the JSON Schemas and the AsyncAPI document."""

import json

import click

from stream_agg.cli.options import with_settings
from stream_agg.events.schemas import NAMES, asyncapi, json_schema
from stream_agg.settings import Settings


@click.command("schema")
@click.argument("name", type=click.Choice(["asyncapi", *NAMES]), default="asyncapi")
@with_settings("prefix")
def command(name: str, settings: Settings) -> None:
    """Print the AsyncAPI document, or the JSON Schema of one type of event.

    `input` is the schema of a whole input record: any input event, or an array of them.
    """
    document = asyncapi(settings.topic) if name == "asyncapi" else json_schema(name)
    click.echo(json.dumps(document, indent=2))
