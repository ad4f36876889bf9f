"""The settings that overrule what the reader would infer. Each is also a flag."""

import codecs
import dataclasses
import re
from typing import Any

from meterax.common.data import clock
from meterax.common.errors import MeteraxError

_MULTIPLIED = re.compile(r"x?([1-9]\d{0,11}|0\.0{0,8}[1-9]\d*) ?([A-Za-z]+)")


def _option(meaning: str, default: Any = None, choices: tuple[str, ...] = ()) -> Any:
    return dataclasses.field(default=default, metadata={"help": meaning, "choices": choices})


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read meter files. Whatever is left unset is inferred from the file."""

    timezone: str | None = _option(
        "IANA zone of stamps that carry none, and of the local calendar. Without it, such "
        "stamps are a plain clock with 24-hour days."
    )
    encoding: str | None = _option("Text encoding, such as cp1252.")
    separator: str | None = _option("The character between fields, or `tab` or `space`.")
    decimal: str | None = _option("The decimal mark.", choices=("point", "comma"))
    header_line: int | None = _option("The line that names the columns, from 1; 0 if none does.")
    sheet: str | None = _option("The one sheet of a workbook to read.")
    time_columns: tuple[str, ...] = _option("The column of stamps, or those of date and time.", ())
    date_order: str | None = _option(
        "The order of day, month and year.", choices=("dmy", "mdy", "ymd")
    )
    stamps: str | None = _option("What a stamp marks in its interval.", choices=("start", "end"))
    layout: str | None = _option(
        "Whether value columns are the channels of one meter (long) or a meter each (wide).",
        choices=("long", "wide"),
    )
    meter_column: str | None = _option("The column that names each row's meter.")
    register_column: str | None = _option(
        "The column that says what each row measures, such as import, export or a tariff."
    )
    load_columns: tuple[str, ...] = _option("The columns or registers that sum to the load.", ())
    export_columns: tuple[str, ...] = _option("The columns or registers that sum to export.", ())
    ignore_columns: tuple[str, ...] = _option("Columns to leave out.", ())
    unit: str | None = _option(
        "The unit of the values, perhaps after a multiplier, as in 10000kW.",
        choices=("W", "kW", "MW", "GW", "Wh", "kWh", "MWh", "GWh"),
    )
    cumulative: bool | None = _option("Whether the values are the running total of a register.")
    input_step: str | None = _option(
        "The length of one reading, such as 15min; for irregular samples and registers, the "
        "step of the grid."
    )
    max_gap: str | None = _option(
        "The longest silence to bridge between irregular samples or register readings."
    )
    duplicates: str | None = _option(
        "What to keep when one interval has different values.",
        choices=("first", "last", "mean", "sum"),
    )
    meter_per_file: bool | None = _option(
        "Whether each file is a meter of its own, named after the file."
    )
    read_from: str | None = _option("Leave out rows stamped before this date.")
    read_until: str | None = _option("Leave out rows stamped at or after this date.")
    max_cells: int = _option(
        "Limit on meters × intervals × quantities. The default gives way to files that fill half.",
        1_000_000_000,
    )
    max_sparsity: float = _option("Limit on intervals for each row, past 10 million.", 1000.0)
    max_silent_years: float = _option("Limit on a stretch in which no meter has a reading.", 8.0)
    max_expansion: float = _option("Limit on unpacked size over packed size, past 64 MB.", 200.0)
    isolate_meters: bool | None = _option(
        "Let no meter's rows decide how another's are read. --epsilon turns it on."
    )
    keep_spikes: bool = _option("Keep sentinels such as 999999, and impossible spikes.", False)
    table: int | None = _option("The one table to read of several in a file, from 1.")

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, choices = getattr(self, field.name), field.metadata["choices"]
            if field.default == ():
                names = (value,) if isinstance(value, str) else tuple(value or ())
                object.__setattr__(self, field.name, names)
            elif choices and value is not None:
                spelled = {choice.lower(): choice for choice in choices}
                times = _MULTIPLIED.fullmatch(str(value)) if field.name == "unit" else None
                if times and times[2].lower() in spelled:
                    spelled[value.lower()] = f"x{times[1]} {spelled[times[2].lower()]}"
                if str(value).lower() not in spelled:
                    raise MeteraxError(f"--{field.name} is '{value}'. Give {', '.join(choices)}.")
                object.__setattr__(self, field.name, spelled[value.lower()])
        if self.timezone is not None:
            clock.parse_timezone(self.timezone)
        for step in filter(None, (self.input_step, self.max_gap)):
            clock.parse_step(step)
        if self.separator not in (None, "tab", "space") and not _is_mark(str(self.separator)):
            raise MeteraxError("--separator must be one punctuation mark, `tab` or `space`.")
        if self.table is not None and self.table < 1:
            raise MeteraxError("--table counts from 1. Give the number of a table.")
        if (self.header_line or 0) < 0:
            raise MeteraxError("--header_line counts from 1. Give 0 if there is no header.")
        try:
            "a".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, ValueError):
            raise MeteraxError(
                f"'{self.encoding}' is not an encoding. Give --encoding=cp1252 or the like."
            ) from None


def _is_mark(text: str) -> bool:
    return len(text) == 1 and text.isascii() and not text.isalnum() and text not in '"\r\n\0'
