"""Commands that make or download a catalogue."""

from typing import Any

import click

from rvdask.cli.options import cluster_options, config_layers


@click.command()
@click.option("--stars", "count", type=click.IntRange(min=1), required=True, help="How many.")
@click.option("--out", metavar="DIR", required=True, help="A new or empty folder.")
@click.option("--seed", type=int, help="Another seed gives other stars.  [default: 0]")
@cluster_options
def mock(count: int, out: str, **options: Any) -> None:
    """Make a mock Galaxy whose true velocities are known."""
    from rvdask.catalogue.mock import write_mock
    from rvdask.compute.cluster import connect
    from rvdask.config import load_settings
    from rvdask.storage import as_path

    settings, folder = load_settings(*config_layers(options)), as_path(out)
    with connect(settings, folder=folder) as client:
        write_mock(client, folder, count, settings.seed)
    click.echo(f"{count:,} mock stars are in {folder}")


COMMANDS: list[click.Command] = [mock]
