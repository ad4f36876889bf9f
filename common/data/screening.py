"""Homes that cannot be trained on."""

from collections.abc import Mapping

from meterax.common.errors import MeteraxError, name_some


def require_some_left(reasons: Mapping[str, str], meters: int, remedy: str) -> None:
    """An error if there is a reason to leave out every one of the meters."""
    if len(reasons) == meters:
        listed = name_some((f"{meter} ({reason})" for meter, reason in reasons.items()), 3)
        raise MeteraxError(f"No meter can be trained on: {listed}. {remedy}")
