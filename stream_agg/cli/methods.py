"""`stream-agg methods`: listing the aggregation methods."""

import json

import click
from rich.console import Console
from rich.table import Table
from rich.text import Text

from stream_agg.methods import available


@click.command("methods")
@click.option("--json", "as_json", is_flag=True, help='Print a list of {"name", "kinds"}.')
def command(as_json: bool) -> None:
    """List the methods and the kinds of question that each serves."""
    methods = available().values()
    if as_json:
        click.echo(json.dumps([{"name": each.name, "kinds": each.kinds} for each in methods]))
        return
    table = Table(box=None)
    table.add_column("method", no_wrap=True)
    table.add_column("kinds")
    table.add_column("what it is")
    for method in methods:
        summary = (method.__doc__ or "").strip().partition("\n")[0]
        table.add_row(method.name, ", ".join(method.kinds), Text(summary))
    Console().print(table)
