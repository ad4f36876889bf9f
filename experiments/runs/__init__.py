"""What every training command does with its run folder."""

import sys


def say(message: str) -> None:
    """Progress and notes go to standard error, so that standard output holds only results."""
    print(message, file=sys.stderr)
