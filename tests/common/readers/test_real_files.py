"""Opt-in: files from utilities and research sets."""

import json

import pytest

from meterax.common.readers.reading import read_with_notes


@pytest.mark.parametrize("folder", ["exports", "cases"])
def test_files_match_their_answers(real_data, meterax, folder):
    answers = json.loads((real_data / folder / "answers.json").read_text())
    for name, expected in answers.items():
        zone = [f"--timezone={expected.pop('timezone')}"] if "timezone" in expected else []
        done = meterax("describe", "--json", "--data", real_data / folder / name, *zone)
        expected.pop("why", None)
        if "refusal" in expected:
            assert done.status == 1 and expected["refusal"] in done.err, name
            continue
        assert done.status == 0, done.err
        found = json.loads(done.out)
        if bounds := expected.pop("import_kwh_range", None):
            assert bounds[0] <= found["import_kwh"] <= bounds[1], name
        for key, value in expected.items():
            assert found[key] == (pytest.approx(value) if "kwh" in key else value), name


def test_research_sets_need_no_flags(real_data):
    sets = [x for x in real_data.glob("*/*.parquet") if x.parent.name not in ("weather", "anchors")]
    paths = [*(real_data / "layouts").iterdir(), *sets]
    assert paths
    for path in paths:
        readings, notes = read_with_notes(path)
        assert not any("impossible" in warning for one in notes for warning in one.warnings), path
        assert readings.channels[0] == "load" and (readings.kw > 0).any(), path
