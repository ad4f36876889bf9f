"""The calendar of a slot: a count of steps on the wall clock from Monday 1 January 2001."""

import jax
import jax.numpy as jnp

FEATURES = ("hour", "weekday", "day_of_month", "week", "day_of_year")

_RANGES = (24.0, 6.0, 30.0, 52.0, 365.0)
_DAYS_IN_FOUR_YEARS = 1461


def calendar_features(slots: jax.Array, per_day: int) -> jax.Array:
    """[..., 5] in the order of `FEATURES`, from 0 to 1. Weeks are ISO's; years 1901 to 2099."""
    day, time = jnp.divmod(slots, per_day)
    weekday, (day_of_year, leap) = day % 7, _day_of_year(day)
    week = _day_of_year(day - weekday + 3)[0] // 7  # A week belongs to the year of its Thursday.
    # From March on, five months take 153 days.
    from_march = day_of_year - 59 - leap
    day_of_month = jnp.where(from_march < 0, day_of_year % 31, (5 * from_march + 2) % 153 // 5)
    columns = time * (24 / per_day), weekday, day_of_month, week, day_of_year
    return jnp.stack([x / most for x, most in zip(columns, _RANGES, strict=True)], -1)


def clock_features(slots: jax.Array, per_day: int) -> jax.Array:
    """[..., 7]: three harmonics of the time of day, and whether it is the weekend."""
    day, time = jnp.divmod(slots, per_day)
    angle = time * (2 * jnp.pi / per_day)
    waves = [wave(harmonic * angle) for harmonic in (1, 2, 3) for wave in (jnp.sin, jnp.cos)]
    return jnp.stack([*waves, day % 7 >= 5], -1)


def _day_of_year(day: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From 0, and whether the year is a leap year."""
    within = day % _DAYS_IN_FOUR_YEARS
    year = jnp.minimum(within // 365, 3)
    return within - 365 * year, year == 3
