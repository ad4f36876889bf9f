"""The client engine, federated algorithms on it, and forecasters trained with them."""

from meterax.federated.averaging import averaged
from meterax.federated.centralized import centralized
from meterax.federated.clients import Clients, sample_rows, stack_clients
from meterax.federated.clustered import clustered
from meterax.federated.engine import Engine
from meterax.federated.fedasync import fedasync
from meterax.federated.fedavg import fedavg
from meterax.federated.fedbuff import fedbuff
from meterax.federated.fednorm import fednorm
from meterax.federated.fedopt import fedadagrad, fedadam, fedyogi
from meterax.federated.fedprox import fedprox
from meterax.federated.fedsgd import fedsgd
from meterax.federated.forecasters.appliances import (
    ApplianceSettings,
    FittedAppliances,
    appliance_settings,
    fit_appliance_forecaster,
)
from meterax.federated.forecasters.fitting import FittedForecaster, fit_forecaster
from meterax.federated.forecasters.settings import ForecasterSettings, forecaster_settings
from meterax.federated.hierarchical import afl, hierarchical
from meterax.federated.individual import individual
from meterax.federated.local import LocalTraining
from meterax.federated.mutual import Pair, mutual
from meterax.federated.network import Network
from meterax.federated.privacy import Privacy
from meterax.federated.rounds import Algorithm, Federation, Info
from meterax.federated.upsamplers import FederatedUpsamplerSettings, fit_federated_upsampler

__all__ = [
    "Algorithm",
    "ApplianceSettings",
    "Clients",
    "Engine",
    "FederatedUpsamplerSettings",
    "Federation",
    "FittedAppliances",
    "FittedForecaster",
    "ForecasterSettings",
    "Info",
    "LocalTraining",
    "Network",
    "Pair",
    "Privacy",
    "afl",
    "appliance_settings",
    "averaged",
    "centralized",
    "clustered",
    "fedadagrad",
    "fedadam",
    "fedasync",
    "fedavg",
    "fedbuff",
    "fednorm",
    "fedprox",
    "fedsgd",
    "fedyogi",
    "fit_appliance_forecaster",
    "fit_federated_upsampler",
    "fit_forecaster",
    "forecaster_settings",
    "hierarchical",
    "individual",
    "mutual",
    "sample_rows",
    "stack_clients",
]
