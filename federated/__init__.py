"""Federated learning of any task: the client protocol, aggregators, algorithms and privacy."""

from meterax.common.parallel import Clients, Engine, Shared, as_models
from meterax.common.training.fitting import Algorithm
from meterax.federated.aggregators import (
    Aggregator,
    chain,
    clipped,
    geometric_median,
    krum,
    median,
    quantize,
    register_aggregator,
    topk,
    trimmed_mean,
)
from meterax.federated.algorithms.asynchronous import afl, fedasync, fedbuff, fednorm, hierarchical
from meterax.federated.algorithms.baselines import centralized, clustered, individual
from meterax.federated.algorithms.fedavg import (
    fedadagrad,
    fedadam,
    fedavg,
    fedprox,
    fedsgd,
    fedyogi,
    proximal,
)
from meterax.federated.algorithms.stateful import Pair, ditto, mutual, scaffold
from meterax.federated.clients import (
    Faults,
    LocalTraining,
    LocalUpdate,
    honest,
    sample_rows,
    stack_clients,
)
from meterax.federated.federation import Federation, Info, Network
from meterax.federated.privacy import AdaptivePrivacy, Privacy, secret_key
from meterax.federated.rounds import (
    AggregatedRound,
    Arrivals,
    Client,
    ClientUpdate,
    Round,
    RoundState,
)
from meterax.federated.trainer import Federated, Setup, averaged, register_algorithm

__all__ = [
    "AdaptivePrivacy",
    "AggregatedRound",
    "Aggregator",
    "Algorithm",
    "Arrivals",
    "Client",
    "ClientUpdate",
    "Clients",
    "Engine",
    "Faults",
    "Federated",
    "Federation",
    "Info",
    "LocalTraining",
    "LocalUpdate",
    "Network",
    "Pair",
    "Privacy",
    "Round",
    "RoundState",
    "Setup",
    "Shared",
    "afl",
    "as_models",
    "averaged",
    "centralized",
    "chain",
    "clipped",
    "clustered",
    "ditto",
    "fedadagrad",
    "fedadam",
    "fedasync",
    "fedavg",
    "fedbuff",
    "fednorm",
    "fedprox",
    "fedsgd",
    "fedyogi",
    "geometric_median",
    "hierarchical",
    "honest",
    "individual",
    "krum",
    "median",
    "mutual",
    "proximal",
    "quantize",
    "register_aggregator",
    "register_algorithm",
    "sample_rows",
    "scaffold",
    "secret_key",
    "stack_clients",
    "topk",
    "trimmed_mean",
]
