"""Released names whose code lives in a package that their first one may not import."""

import importlib
from collections.abc import Callable
from typing import Any

MOVED = {
    "meterax.federated": {
        "ApplianceSettings": "meterax.forecasting",
        "FittedAppliances": "meterax.forecasting",
        "FittedForecaster": "meterax.forecasting",
        "ForecasterSettings": "meterax.forecasting",
        "appliance_settings": "meterax.forecasting",
        "fit_appliance_forecaster": "meterax.forecasting",
        "fit_forecaster": "meterax.forecasting",
        "forecaster_settings": "meterax.forecasting",
        "FederatedUpsamplerSettings": "meterax.lsr",
        "fit_federated_upsampler": "meterax.lsr",
    },
    "meterax.forecasting": {"PooledLSTM": "meterax.meta", "VaRDE": "meterax.meta"},
}

# Networks of saved forecasters that `meterax.forecasting` does not define.
STORED_ELSEWHERE = {"pooled_lstm": "meterax.meta", "pooled": "meterax.meta"}


def lazy_aliases(package: str) -> Callable[[str], Any]:
    """A package's `__getattr__`, which imports a moved name when it is first asked for."""

    def find(name: str) -> Any:
        if name not in MOVED[package]:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(MOVED[package][name]), name)

    return find
