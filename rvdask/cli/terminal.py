"""How a command talks to the terminal: messages, errors and signals."""

import logging
from typing import Any

import click

from rvdask.errors import RvdaskError


class Commands(click.Group):
    """Turns a user's mistake into one message and exit code 2."""

    def invoke(self, ctx: click.Context) -> Any:
        logging.getLogger("rvdask").addHandler(logging.StreamHandler())
        logging.getLogger("rvdask").setLevel(logging.INFO)
        try:
            return super().invoke(ctx)
        except RvdaskError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2)
