"""The hardware of a run: every core of this machine, and other machines if asked for."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

import jax
from absl import flags

from meterax.common import MeteraxError, processes
from meterax.experiments import cli

FLAG_NAMES = ("coordinator", "processes", "process_id")

_HEARTBEAT_SECONDS = 30
_LOST = "Another process has stopped. Start all of them again with --resume."


def define(values: flags.FlagValues) -> None:
    here: dict[str, Any] = {"flag_values": values}
    flags.DEFINE_string("coordinator", None, "HOST:PORT at which process 0 listens.", **here)
    flags.DEFINE_integer("processes", 1, "How many processes share the run.", 1, **here)
    flags.DEFINE_integer("process_id", None, "Which of them this is, from 0.", 0, **here)


def use_every_core() -> None:
    """Gives XLA a CPU device for each core, up to 8, unless the user has chosen a number."""
    chosen = "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and jax.config.values["jax_num_cpu_devices"] < 0:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with contextlib.suppress(RuntimeError):  # Too late if the caller has used JAX already.
            jax.config.update("jax_num_cpu_devices", min(cores or 1, 8))


@contextlib.contextmanager
def joined(values: flags.FlagValues) -> Iterator[None]:
    """Runs the body in step with the other processes. If it fails in one, all stop."""
    use_every_core()
    if not any(
        name in values and values[name].value != values[name].default for name in FLAG_NAMES
    ):
        yield
        return
    _connect(values.coordinator, values.processes, values.process_id)
    try:
        if jax.process_count() * jax.local_device_count() != jax.device_count():
            raise MeteraxError(
                "The processes have different numbers of devices. Give all the same "
                "JAX_NUM_CPU_DEVICES, or the same number of accelerators."
            )
        yield
        processes.gather(None)
    except BaseException as error:
        _leave(error)


def _connect(coordinator: str | None, count: int, number: int | None) -> None:
    host, _, port = (coordinator or "").rpartition(":")
    if not (host and port.isdigit()) or number is None or number >= count:
        raise MeteraxError(
            "A run on several processes needs --coordinator=HOST:PORT, --processes=N, and in each "
            "process its own --process_id from 0 to N-1."
        )
    cli.say(f"Process {number} of {count}: waiting for the others at {coordinator}.")
    # Source locations differ between processes, and JAX 0.12 hangs unless their programs are equal.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.distributed.initialize(
        coordinator,
        count,
        number,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
    )


def _leave(error: BaseException) -> None:
    """A normal exit would wait for the other processes, which are waiting for this one."""
    if isinstance(error, MeteraxError):
        cli.say(f"error: {error}")
    elif isinstance(error, KeyboardInterrupt):
        cli.say("Interrupted. --resume continues the run.")
    elif "gloo" in str(error).lower() or "nccl" in str(error).lower():
        cli.say(f"error: {_LOST}")
    else:
        sys.excepthook(type(error), error, error.__traceback__)
    sys.stderr.flush()
    os._exit(1)
