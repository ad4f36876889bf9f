"""Trains an upsampler across homes that keep their readings, by FedAvg.

The contrastive part sends no embeddings either. A home takes its negatives from its own batch and
its keys from the model in hand, so there is no queue, no twin and no first stage; and the encoder's
batch statistics stay as they start. Each home reports one mean and one deviation, for the scale.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.settings import setting
from meterax.common.training.loop import Monitor, train
from meterax.federated.averaging import averaged
from meterax.federated.clients import Clients
from meterax.federated.engine import Engine, take
from meterax.federated.fedavg import fedavg
from meterax.federated.forecasters.settings import NetworkSettings
from meterax.federated.local import LocalTraining
from meterax.federated.rounds import Federation
from meterax.lsr.contrastive import info_nce
from meterax.lsr.examples import Batch, Homes
from meterax.lsr.fitting import VALIDATIONS, FittedUpsampler, build_optimizer, finish
from meterax.lsr.settings import DEFAULT_METHOD, UpsamplerSettings, upsampler_settings
from meterax.lsr.task import prepare

_VALIDATION_WINDOWS, _MOST_VALIDATION_HOMES = 32, 64


@dataclasses.dataclass(frozen=True, kw_only=True)
class FederatedUpsamplerSettings(NetworkSettings):
    """Each field is a flag of `meterax lsr`, for use with `--federated`."""

    cohort: int = setting(4, "Homes that train at once.", positive=True)
    local_steps: int = setting(20, "Batches that a home trains on in a round.", positive=True)
    rounds: int = setting(0, "Rounds of training; 0 for --steps batches in all homes together.")


def fit_federated_upsampler(
    readings: Readings,
    from_step: clock.Step,
    to_step: clock.Step,
    method: str = DEFAULT_METHOD,
    settings: UpsamplerSettings | None = None,
    federation: FederatedUpsamplerSettings | None = None,
    *,
    validation_from: clock.Stamp | None = None,
    seed: int = 0,
    engine: Engine | None = None,
    monitor: Monitor | None = None,
) -> FittedUpsampler:
    """As `meterax.lsr.fit_upsampler`, with each meter as a client."""
    settings, engine = settings or upsampler_settings(method), engine or Engine()
    federation = federation or FederatedUpsamplerSettings()
    task, homes, held_out, left_out = prepare(
        readings, from_step, to_step, method, settings, validation_from
    )
    init_key, train_key = jax.random.split(jax.random.key(seed))
    start = task.network.initial_variables(init_key)
    population = len(homes.sizes)
    cohort = min(federation.cohort, population)
    rounds = federation.rounds or -(-settings.steps // (cohort * federation.local_steps))

    def sample(key: jax.Array, spans: tuple[Homes, Homes], size: jax.Array) -> Batch:
        return task.sampler.batch(key, take(spans[0], None), settings.batch_size)

    def loss(params: Any, batch: Batch, key: jax.Array) -> jax.Array:
        variables = start | {"params": params}
        if not task.contrastive:
            return task.error(variables, batch)
        queries, keys = (task.embed(variables, x, False)[0] for x in (batch.coarse, batch.twin))
        contrast, _ = info_nce(queries, keys, None, settings.temperature)
        return task.error(variables, batch, queries) + settings.contrast * contrast

    def judge(params: Any, spans: tuple[Homes, Homes], _: None) -> tuple[Any, None]:
        batch = task.validation_batch(take(spans[1], None), _VALIDATION_WINDOWS)
        return (task.error(start | {"params": params}, batch), 1.0 * batch.known.any()), None

    def validate(state: Any, clients: Clients) -> tuple[Any, jax.Array]:
        models = algorithm.models(state)
        judges = jnp.arange(0, population, -(-population // _MOST_VALIDATION_HOMES))
        (total, count), _ = engine.run(judge, take(models, 0), clients.data, judges)
        return models, (total / count)[None]

    # A home's optimiser starts anew in each round, so its rate is steady and the server averages.
    steady = dataclasses.replace(settings, anneal=False, rate=settings.rate / 2)
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), build_optimizer(steady, 1))
    local = LocalTraining(loss, sample, optimizer, federation.local_steps)
    algorithm = averaged(fedavg(local, Federation(cohort, federation.network, engine)))
    clients = engine.place(Clients((homes, held_out), homes.sizes))
    state = jax.jit(algorithm.init)(start["params"], clients)
    every = -(-rounds // VALIDATIONS)
    _, best, history = train(
        algorithm.step, state, clients, train_key, rounds, every, validate, monitor
    )
    upsampler = finish(task, start | {"params": take(best, 0)})
    return FittedUpsampler(upsampler, start, history, [], left_out)
