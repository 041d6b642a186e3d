"""The one error that users are meant to see."""


class RvdaskError(Exception):
    """A problem that the user can mend. The message names the place, the cause and the remedy."""
