"""Commands that read a finished run."""

import click

COMMANDS: list[click.Command] = []
