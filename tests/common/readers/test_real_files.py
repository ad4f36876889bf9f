"""Opt-in: files from utilities and research sets."""

import json

import pytest

from meterax.common.readers.reading import read_with_notes


def test_exports_match_their_answers(real_data, meterax):
    answers = json.loads((real_data / "exports/answers.json").read_text())
    for name, expected in answers.items():
        data, zone = real_data / "exports" / name, expected.pop("timezone")
        found = json.loads(meterax("describe", "--json", "--data", data, "--timezone", zone).out)
        if bounds := expected.pop("import_kwh_range", None):
            assert bounds[0] <= found["import_kwh"] <= bounds[1], name
        for key, value in expected.items():
            assert found[key] == (pytest.approx(value) if "kwh" in key else value), name


def test_research_sets_need_no_flags(real_data):
    paths = [*(real_data / "layouts").iterdir(), *real_data.glob("*/*.parquet")]
    assert paths
    for path in paths:
        readings, _ = read_with_notes(path)
        assert readings.channels[0] == "load" and (readings.kw > 0).any(), path
