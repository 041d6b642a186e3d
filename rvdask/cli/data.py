"""Commands that make or download a catalogue."""

import click

COMMANDS: list[click.Command] = []
