"""What the reader inferred, and what it had to leave out or guess."""

import dataclasses

from meterax.common.errors import MeteraxError


class NoReadingsError(MeteraxError):
    """A file holds no electricity readings. In a folder or an archive, it is passed over."""


@dataclasses.dataclass
class Notes:
    """The reader's account of one file.

    Attributes:
        source: the file's name.
        inferred: each decision, under the name of the option that overrules it.
        dropped: what was left out as a matter of course, such as titles and text columns.
        warnings: what a person should look at.
    """

    source: str
    inferred: dict[str, str] = dataclasses.field(default_factory=dict)
    dropped: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.guesses: dict[str, str] = {}

    def guess(self, what: str, flag: str) -> None:
        """Records a decision that some meters' rows made for all, and the flag that spares it."""
        self.guesses.setdefault(what, flag)

    def drop(self, what: str) -> None:
        if what not in self.dropped:
            self.dropped.append(what)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def error(self, message: str) -> MeteraxError:
        return MeteraxError(f"{self.source}: {message}")

    def no_readings(self, message: str) -> NoReadingsError:
        return NoReadingsError(f"{self.source}: {message}")


def listing(names: list[str], limit: int = 6) -> str:
    """The first few names, quoted, for a message."""
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(quoted(name) for name in names[:limit]) + more


def quoted(text: object) -> str:
    """Text from a file, made short and safe to print."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in str(text)[:81])
    return f"'{shown[:77]}...'" if len(shown) > 80 else f"'{shown}'"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
