"""Commands that run the stages."""

import click

COMMANDS: list[click.Command] = []
