"""`meterax COMMAND --flags`: finds the command's script and runs it."""

import contextlib
import importlib
import os
import signal
import sys
from collections.abc import Iterator, Sequence

COMMANDS = {
    "describe": "say how meter files were understood",
    "simulate": "write simulated households",
    "federated": "train and compare federated forecasters",
    "mutual": "train and compare personal appliance forecasters",
    "coldstart": "meta-train a forecaster for homes with days of history",
    "pooling": "train and compare forecasters on pools of windows",
    "dayahead": "train and compare forecasters that read weather",
    "online": "learn from a stream, or continue one",
    "lsr": "train and compare load super-resolution",
    "nilm": "train and compare disaggregation into appliances",
    "rgan": "train and check a generator of synthetic readings",
    "forecast": "apply a saved forecaster",
    "upsample": "estimate finer readings with a saved model",
    "disaggregate": "estimate appliances from the mains with a saved model",
    "generate": "write synthetic readings with a saved generator",
}


def main(argv: Sequence[str] | None = None) -> int:
    name, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if name in ("--help", "-h", "help"):
        print("usage: meterax COMMAND --flags\n")
        print("\n".join(f"  {command:<14}{job}" for command, job in COMMANDS.items()))
        print("\nmeterax COMMAND --help shows a command's flags and an example.")
        return 0
    if name not in COMMANDS:
        message = f"error: there is no command '{name}'. Choose from {', '.join(COMMANDS)}."
        print(message, file=sys.stderr)
        return 2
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
