import pytest

from meterax.synthetic import Simulation, simulate


@pytest.fixture(scope="session")
def homes():
    """The readings of two sites."""
    readings = simulate(Simulation(6, 21, "1h"))
    return {
        "north": readings.select(readings.meters[:3]),
        "south": readings.select(readings.meters[3:]),
    }


@pytest.fixture(scope="session")
def site_flags(homes, tmp_path_factory):
    """`site_flags(name, folder, *flags)` writes the flagfile of a site, whose folder is in that."""
    files = tmp_path_factory.mktemp("readings")
    for name, readings in homes.items():
        readings.to_pandas().to_parquet(files / f"{name}.parquet")

    def write(name, folder, *flags):
        lines = [f"--data={files / name}.parquet", f"--out={folder / name}", *flags]
        (path := folder / f"{name}.txt").write_text("\n".join(lines))
        return path

    return write
