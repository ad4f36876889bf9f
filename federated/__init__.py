"""Federated learning of any task: the client protocol, aggregators, algorithms and privacy."""

from meterax.common.parallel import Clients, Engine, Shared, as_models
from meterax.common.training.task import Algorithm
from meterax.federated.aggregation import Aggregator, chain, register_aggregator
from meterax.federated.aggregators.robust import (
    clipped,
    geometric_median,
    krum,
    median,
    trimmed_mean,
)
from meterax.federated.algorithms.averaging import averaged
from meterax.federated.algorithms.baselines import centralized, clustered, individual
from meterax.federated.algorithms.ditto import ditto
from meterax.federated.algorithms.fedavg import (
    fedadagrad,
    fedadam,
    fedavg,
    fedprox,
    fedsgd,
    fedyogi,
    proximal,
)
from meterax.federated.algorithms.fedbuff import fedbuff
from meterax.federated.algorithms.fednorm import fednorm
from meterax.federated.algorithms.hierarchical import afl, fedasync, hierarchical
from meterax.federated.algorithms.mutual import Pair, mutual
from meterax.federated.algorithms.scaffold import scaffold
from meterax.federated.clients import LocalTraining, sample_rows, stack_clients
from meterax.federated.compression import quantize, topk
from meterax.federated.faults import Faults
from meterax.federated.federation import Federation, Network
from meterax.federated.privacy import AdaptivePrivacy, Privacy, secret_key
from meterax.federated.protocol import (
    AggregatedRound,
    Arrivals,
    Client,
    ClientUpdate,
    Round,
    RoundState,
)
from meterax.federated.traffic import Info
from meterax.federated.trainer import Federated, Setup, register_algorithm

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
