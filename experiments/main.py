"""`meterax COMMAND --flags`: finds the command's script and runs it."""

import atexit
import contextlib
import gc
import importlib
import os
import re
import signal
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

_JOBS = {
    "Look at readings": ["describe"],
    "Forecast": ["forecast", "backtest"],
    "Train a forecaster": ["federated", "coldstart", "pooling", "mutual", "dayahead", "online"],
    "Finer readings": ["upsample", "lsr"],
    "Appliances from the mains": ["disaggregate", "nilm"],
    "Synthetic readings": ["simulate", "generate", "rgan"],
}
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
_GROUPED = [name for names in _JOBS.values() for name in names]


def _commands() -> dict[str, str]:
    """The scripts beside this one, each with the first line of its docstring. None is imported."""
    texts = {
        path.stem: path.read_text("utf-8") for path in sorted(Path(__file__).parent.glob("*.py"))
    }
    scripts = {name: text for name, text in texts.items() if re.search(r"^FLAGS\b", text, re.M)}
    return {name: scripts[name].splitlines()[0].strip('"') for name in [*_GROUPED, *scripts]}


COMMANDS = _commands()


def main(argv: Sequence[str] | None = None) -> int:
    name, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if name in ("--help", "-h", "help"):
        print("usage: meterax COMMAND --flags")
        for job, names in (_JOBS | {"Other": [x for x in COMMANDS if x not in _GROUPED]}).items():
            if names:
                print(f"\n{job}:", *(f"  {name:<14}{COMMANDS[name]}" for name in names), sep="\n")
        print("\nmeterax COMMAND --help shows a command's flags and an example.")
        return 0
    if name not in COMMANDS:
        message = f"error: there is no command '{name}'. Choose from {', '.join(COMMANDS)}."
        print(message, file=sys.stderr)
        return 2
    if argv is None:  # The process is ours. Imports and tracing make many objects that all live on.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    with _leaving_at_an_interrupt():
        from meterax.experiments import cli

        script = importlib.import_module(f"meterax.experiments.{name}")
    return cli.run(script.main, script.FLAGS, arguments)


@contextlib.contextmanager
def _leaving_at_an_interrupt() -> Iterator[None]:
    """Imports swallow a KeyboardInterrupt, or turn it into other errors."""

    def leave(*_: object) -> None:
        os.write(2, b"Interrupted.\n")
        os._exit(130)

    with contextlib.ExitStack() as undo:
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            with contextlib.suppress(ValueError):  # Only the main thread has signals.
                undo.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, leave))
        yield


if __name__ == "__main__":
    sys.exit(main())
