"""Finds readings that cannot be true. Each is judged only by its own meter's earlier readings.

A sentinel is a number that loggers write for "no reading", such as 65535 or 999999, with the
decimal point anywhere. A spike is far beyond both the meter's past and any home's connection.
"""

import numpy as np

_SENTINELS = np.array([2**15 - 1, 2**15, 2**16 - 2, 2**16 - 1, 2**24 - 1, 2**31 - 1, 2**32 - 1])
_NINES = np.array([9999, 99999, 999999])
_DIGITS = np.log10(np.r_[_SENTINELS, _NINES]) % 1
_SMALLEST_SENTINEL = 5.0
_SENTINEL_OVER_PEAK = 1.5

# A car charger may be 30 times all that a flat has drawn before, but a home's fuses limit it.
_FUSE_KW = 50.0
_SPIKE_OVER_PEAK = 30.0
# Fewer readings than this say little of a meter, so a spike must then be far larger.
_FEWEST_EARLIER, _SPIKE_OVER_EARLY_PEAK = 24, 1000.0
_MORE_THAN_THE_WORLD_KW = 1e10
# A level is real once it has come so often; one of the larger kind must also vary.
_REPEATS, _REPEATS_IF_HUGE, _HUGE = 2, 24, 300.0
_VALUES_AT_ONCE = 2**20


def impossible(kw: np.ndarray, hours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the meters and times of the sentinels and spikes in kw [meters, time].

    `hours` is the length of each interval, since a sentinel may have been written as energy.
    """
    found = [np.zeros((0, 2), np.int64)]
    rows = max(1, _VALUES_AT_ONCE // max(kw.shape[1], 1))
    for first in range(0, len(kw), rows):
        size = np.abs(kw[first : first + rows])
        peaks = np.fmax.reduce(size, axis=1, initial=0)
        large = np.flatnonzero(peaks * hours.max(initial=1) >= _SMALLEST_SENTINEL)
        size = np.fmax(size[large], 0)
        # A meter's first impossible reading is a record, whatever is made of the later ones.
        before = _peak_before(size)
        row, time = np.nonzero(size > _SENTINEL_OVER_PEAK * before)
        value, past = size[row, time], before[row, time]
        odd = is_sentinel(value, hours[time]) | (value > _limit(past))
        if len(doubted := np.unique(row[odd])):
            places = _find_in_order(size[doubted], hours)
            places[:, 0] = first + large[doubted[places[:, 0]]]
            found.append(places)
    meter, time = np.concatenate(found).T
    return meter, time


def _peak_before(size: np.ndarray) -> np.ndarray:
    before = np.zeros_like(size)
    np.maximum.accumulate(size[:, :-1], axis=1, out=before[:, 1:])
    return before


def _limit(peak: np.ndarray | float) -> np.ndarray:
    return np.clip(_SPIKE_OVER_PEAK * peak, _FUSE_KW, _MORE_THAN_THE_WORLD_KW)


def is_sentinel(kw: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """Tells whether positive readings have the digits of a sentinel, as power or as energy."""
    found = np.zeros(len(kw), bool)
    for written in (kw.astype(float), kw * hours):
        digits = np.log10(np.clip(written, 1, 1e300)) % 1
        for known in _DIGITS:  # As closely as float32 allows.
            found |= (np.abs(digits - known) < 1.2e-7) & (written >= _SMALLEST_SENTINEL)
    return found


def _find_in_order(size: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """Returns the places [n, 2] of impossible readings, which never raise a meter's peak."""
    sentinel = np.zeros(size.shape, bool)
    row, time = np.nonzero(size * hours.max(initial=1) >= _SMALLEST_SENTINEL)
    sentinel[row, time] = is_sentinel(size[row, time], hours[time])
    suspect = sentinel | (size > _FUSE_KW)
    sound = np.where(suspect, 0, size)
    columns = size, sentinel, _peak_before(sound), np.cumsum(sound > 0, axis=1, dtype=np.int32)
    places = np.argwhere(suspect)
    refused, current = [], -1
    suspects = zip(places[:, 0].tolist(), *(x[suspect].tolist() for x in columns), strict=True)
    for meter, value, coded, sound_peak, sound_count in suspects:
        if meter != current:
            current, peak, accepted, spikes = meter, 0.0, 0, list[float]()
        peak = max(peak, sound_peak)
        if coded or value > _MORE_THAN_THE_WORLD_KW:
            wrong = value > _SENTINEL_OVER_PEAK * peak
        elif wrong := _is_spike(value, peak, sound_count + accepted, spikes):
            spikes = [*spikes[-2 * _REPEATS_IF_HUGE :], value]
        if not wrong:
            peak, accepted = max(peak, value), accepted + 1
        refused.append(wrong)
    return places[np.array(refused, bool)]


def _is_spike(value: float, peak: float, count: int, earlier: list[float]) -> bool:
    """Tells whether a value is far above the peak of `count` readings, and has not recurred."""
    known = count >= _FEWEST_EARLIER
    limit = _SPIKE_OVER_PEAK * peak if known else _SPIKE_OVER_EARLY_PEAK * max(peak, 1)
    if not count or value <= limit:
        return False
    alike = [other for other in earlier if value / 3 < other < 3 * value]
    if value > _HUGE * max(peak, 1):
        return len(set(alike)) < _REPEATS_IF_HUGE
    return len(alike) < _REPEATS
