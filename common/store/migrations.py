"""Converts what earlier versions stored. No other module knows of their formats.

The first version wrote run folders that record neither their command nor their files, and
checkpoints that do not record their settings. Format 1 numbers the arrays of a
checkpoint, and its `AnalogNet` has fewer inputs.
"""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from meterax.common.types import Array, PyTree

# A flag that every unlabelled run of the command has, and most others lack.
_ALWAYS = {
    "federated": "secret_seed",
    "mutual": "horizon",
    "coldstart": "history_days",
    "pooling": "horizon",
    "dayahead": "covariates",
    "online": "shift",
    "lsr": "keep_energy",
    "rgan": "covariates",
}
_REMOVED_FLAGS = ("reader_version",)
_FIRST_RESULTS = (
    "flags.txt",
    "predictions.parquet",
    "report.html",
    "metrics.json",
    "model/description.json",
    "model/arrays",
)
# The packaged forecaster of the time when runs and checkpoints did not name it.
_FIRST_WEIGHTS = {"weights": "analog-1.npz"}
# The defaults of that time. Such a training may go on with today's.
_FIRST_FINE_TUNING = {"settings.rounds": "200", "settings.server_rate": "0.0008"}
# By command, the methods whose `paper` preset has changed since, and their settings of that time.
_FIRST_PAPER_RATES = {
    "coldstart": (
        "tmaml federated_tmaml pretrained fedavg all",
        {"rate": "0.1", "transfer_rate": "0.1", "gradient_clip": "0.2"},
    ),
    "online": ("adaptive all", {"held_out": "True"}),
}
_RUN_START = '{"format_version"'
# Muon's momentum was a decaying sum, and is now this share of it: a decaying mean.
_MUON_MEAN_OF_SUM = 0.1
# The sum had no correction for bias. After so many steps the mean has none either.
_MUON_SETTLED = 10_000


def run_facts(facts: dict[str, Any], command: str, known_flags: set[str]) -> dict[str, Any]:
    """Returns a run's record as this version would have written it.

    A run that does not name its command is taken for one of `command` if its flags fit that.
    """
    flags = {name: text for name, text in facts["flags"].items() if name not in _REMOVED_FLAGS}
    fits = flags.keys() <= known_flags and _ALWAYS.get(command, "seed") in flags
    if "weights" not in facts and "methods" not in facts and flags.get("preset") == "paper":
        flags = _with_first_paper_rates(facts.get("command", command), flags)
    facts = _FIRST_WEIGHTS | facts
    if "command" in facts:
        return facts | {"flags": flags}
    return facts | {"command": fits and command, "flags": _with_first_presets(command, flags)}


def flagfile_lines(lines: list[str]) -> list[str]:
    """Drops the flags that a run's flags.txt has, but no command takes any more."""
    return [line for line in lines if line.partition("=")[0].lstrip("-") not in _REMOVED_FLAGS]


def _with_first_presets(command: str, flags: dict[str, str]) -> dict[str, str]:
    """Spells out what the first version's presets chose, and today's would not."""
    if command == "federated" and flags.get("preset") != "paper":
        return {"architecture": "profile"} | flags
    if command == "federated":
        return _with_own_settings(flags, "profile", architecture="profile")
    if command == "nilm" and flags.get("preset") == "paper":
        sizes = {"units": 32, "feed_forward": 0, "window": 64, "context": 400}
        flags = _with_own_settings(flags, "mat_conv", encoder="conv", **sizes)
        return {"sigma": "0.4", "augment": "0.7"} | flags
    return flags


def _with_first_paper_rates(command: str, flags: dict[str, str]) -> dict[str, str]:
    """Spells out the rates that an unfinished run of the `paper` preset began with."""
    if command not in _FIRST_PAPER_RATES:
        return flags
    methods, settings = _FIRST_PAPER_RATES[command]
    if {entry.split(":")[0] for entry in flags["method"].split(",")} <= set(methods.split()):
        return settings | flags
    return _with_own_settings(flags, f"(?:{'|'.join(methods.split())})", **settings)


def _with_own_settings(flags: dict[str, str], method: str, **settings: object) -> dict[str, str]:
    own = "".join(f":{name}={value}" for name, value in settings.items() if name not in flags)
    return flags | {"method": re.sub(rf"(^|,){method}\b", rf"\g<0>{own}", flags["method"])}


def model_description(description: dict[str, Any]) -> dict[str, Any]:
    """Returns a saved model's description as this version would have written it."""
    if description.get("architecture") == "wide_matnilm":
        return description | {"architecture": "matnilm"}
    return description


def training_facts(facts: dict[str, str]) -> dict[str, str]:
    """Returns what a checkpoint records of its training, as this version would have written it."""
    if "weights" not in facts and facts.get("settings.init") == "pretrained":
        facts = dict(fact for fact in facts.items() if fact not in _FIRST_FINE_TUNING.items())
    facts = _FIRST_WEIGHTS | facts
    return {name: "Federation" if x == "MeteredFederation" else x for name, x in facts.items()}


def named_arrays(
    arrays: dict[str, np.ndarray], like: PyTree, flattened: dict[str, Array]
) -> dict[str, np.ndarray]:
    """Gives numbered arrays the names of the leaves of `like`, or nothing if they do not fit.

    `flattened` is today's parameters by name, if some of the arrays are those as one vector.
    """
    if not all(name.isdigit() for name in arrays):
        return arrays

    import jax
    from optax.contrib import MuonState

    waiting = [arrays[name] for name in sorted(arrays, key=int, reverse=True)]

    def fill(part: PyTree) -> PyTree:
        if not isinstance(part, MuonState):
            return waiting.pop()
        means = jax.tree.map(lambda _: _MUON_MEAN_OF_SUM * waiting.pop(), part.mu)
        return part._replace(count=np.full_like(part.count, _MUON_SETTLED), mu=means)

    try:
        tree = jax.tree.map(fill, like, is_leaf=lambda part: isinstance(part, MuonState))
    except IndexError:
        return {}
    named = {jax.tree_util.keystr(at): np.asarray(x) for at, x in jax.tree.leaves_with_path(tree)}
    return {} if waiting else _with_new_inputs(_vectors_with_new_inputs(named, flattened))


def stored_arrays(arrays: dict[str, np.ndarray], version: int) -> dict[str, np.ndarray]:
    """Returns a stored folder's arrays as this version would have written them."""
    return _with_new_inputs(arrays) if version == 1 else arrays


def _with_new_inputs(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Gives the `AnalogNet` of format 1 today's inputs, at zero weight. Other arrays stay."""
    heads = _analog_heads(arrays)
    return {name: _grown(name, x, heads) for name, x in arrays.items()} if heads else arrays


def _vectors_with_new_inputs(arrays: dict[str, np.ndarray], params: dict[str, Array]) -> dict:
    """Does the same to the arrays that are such parameters as one vector."""
    if not (heads := _analog_heads(params)):
        return arrays
    parts = []
    for name, leaf in params.items():
        axis, _, new = _stretches(name, leaf.ndim, heads)
        shape = list(leaf.shape)
        shape[axis] -= sum(new)
        parts.append(_grown(name, np.ones(shape, bool), heads).ravel())
    old, found = np.concatenate(parts), dict(arrays)
    for name in (name for name in arrays if arrays[name].shape == (old.sum(),)):
        found[name] = np.zeros(len(old), arrays[name].dtype)
        found[name][old] = arrays[name]
    return found


def _analog_heads(arrays: dict[str, Array]) -> int:
    """Counts the attention heads of the `AnalogNet` among these arrays, or returns 0."""
    if not any(re.search(r"\bblock_0\W+gate\b", name) for name in arrays):
        return 0
    return next((x.shape[-1] for n, x in arrays.items() if re.search(r"\bkeys\W+bias", n)), 0)


def _grown(name: str, array: np.ndarray, heads: int) -> np.ndarray:
    axis, old, new = _stretches(name, array.ndim, heads)
    if not new:
        return array
    return np.insert(array, np.cumsum(old).clip(max=array.shape[axis]).repeat(new), 0, axis)


def _stretches(name: str, rank: int, heads: int) -> tuple[int, tuple[int, ...], tuple[int, ...]]:
    """Returns an array's axis of features, the lengths of their runs, and what each has gained."""
    proposals, of_a_head = (46, 17), (12, 6)
    inputs = {
        "window": [(94, 12)],
        "target": [proposals, (67, 6)],
        "lessons": [of_a_head] * heads,
    }
    outputs = {"query": [(13, 4)] * heads, "shares": [proposals, *[of_a_head] * heads, (1, 0)] * 2}
    *_, layer, leaf = "", "", *re.findall(r"\w+", name)
    axis, runs = (-2, inputs) if layer in inputs and leaf == "kernel" else (-1, outputs)
    old, new = zip(*runs[layer], strict=True) if layer in runs and rank else ((), ())
    return axis, old, new


def move_checkpoints(folder: Path) -> None:
    """Moves a private forecaster's checkpoints down into the folder of its one stage."""
    if folder.name == "training":
        for file in list(folder.parent.glob("*/description.json")):
            if file.parent.name.isdigit() and b'"checkpoint"' in file.read_bytes():
                folder.mkdir(exist_ok=True)
                file.parent.rename(folder / file.parent.name)


def unrecorded_files(folder: Path) -> list[str]:
    """Returns the files that meterax wrote in a run folder that has no record of them."""
    names = list(_FIRST_RESULTS)
    if "method" in _head(folder / "households.csv").partition("\n")[0].split(","):
        names.append("households.csv")
    if folder.name == "unfinished" and (folder / "run.json").is_file():
        begun = _head(folder / "run.json")[: len(_RUN_START)]
        ours = _RUN_START.startswith(begun) or (folder / "checkpoints").is_dir()
        return [*names, "run.json", "checkpoints"] if ours else []
    # A run that was stopped while its results moved up has its metrics in one of the later places.
    for name in ("metrics.json", "unfinished/metrics.json", ".draft.metrics.json"):
        if (folder / name).exists():
            return names if _is_metrics(folder / name) else []
    return []


def _is_metrics(file: Path) -> bool:
    try:
        return {"format_version", "flags", "data"} <= json.loads(file.read_bytes()).keys()
    except (OSError, ValueError, AttributeError):
        return False


def _head(file: Path) -> str:
    try:
        with file.open("rb") as handle:
            return handle.read(200).decode(errors="replace")
    except OSError:
        return ""
