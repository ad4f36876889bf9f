import os
from pathlib import Path

from meterax.experiments.runs.compiled import trim

STORED = Path(__file__).parents[1] / "stored/v1"


def test_a_cache_that_is_full_or_broken_changes_no_output(as_shipped, tmp_path):
    def forecast():
        flags = f"--model={STORED / 'individual'}", f"--data={STORED / 'homes.parquet'}"
        command = "-m", "meterax.experiments.main", "forecast", *flags
        return as_shipped(*command, METERAX_CACHE=str(tmp_path))

    first = forecast()
    programs = sorted(tmp_path.glob("compiled-*/*"))
    assert programs and forecast() == first
    assert sorted(tmp_path.glob("compiled-*/*")) == programs
    for file in programs:
        file.write_bytes(file.read_bytes()[:100])
    assert forecast() == first


def test_the_oldest_programs_go_and_nothing_else(tmp_path):
    (folder := tmp_path / "compiled-0").mkdir()
    for age, name in enumerate(["new-cache", "old-cache", "oldest-cache", "notes.txt"]):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (1000 - age, 1000 - age))
    trim(tmp_path, 25)
    assert sorted(os.listdir(folder)) == ["new-cache", "notes.txt", "old-cache"]
