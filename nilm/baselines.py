"""Two more networks of Xiong's table 5.5. The thesis gives no sizes for them, so those are ours."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.layers.conv import Conv, centred
from meterax.nilm.encoders import ConvEncoder, LSTMEncoder
from meterax.nilm.networks import Activations, DisaggregationNetwork


class LDwA(DisaggregationNetwork):
    """SGN whose power network attends over an LSTM's outputs (Piccialli and Sudoso 2021)."""

    @nn.compact
    def __call__(self, mains: jax.Array) -> Activations:
        tokens = self.features(mains).reshape(self.length // self.patch, -1)
        each = nn.scan(
            _Attending,
            variable_axes={"params": 0},
            split_rngs={"params": True},
            length=self.appliances,
        )
        made = each(self.units, self.context, self.patch, name="subnetworks")(tokens, None)[1]
        return Activations(*(part.T for part in made))


class _Attending(nn.Module):
    units: int
    context: int
    patch: int

    @nn.compact
    def __call__(self, tokens: jax.Array, _: None) -> tuple[jax.Array, Activations]:
        x = tokens
        for _layer in range(4):
            x = nn.relu(Conv(self.units, centred(5), nn.initializers.he_normal())(x))
        x = LSTMEncoder(2 * self.units, 0, 1)(x)
        weights = nn.softmax(nn.Dense(1, use_bias=False)(jnp.tanh(nn.Dense(self.units)(x)))[:, 0])
        states = nn.relu(ConvEncoder(self.units, self.context)(tokens))
        power = nn.Dense(len(states) * self.patch)(nn.relu(nn.Dense(2 * self.units)(weights @ x)))
        return tokens, Activations(power, nn.Dense(self.patch)(states).ravel())


class VMA(DisaggregationNetwork):
    """A shallow dense network whose last layer gives all appliances (Schirmer and Mporas 2021).

    It also gives their states, which gate the power as in the other networks.
    """

    @nn.compact
    def __call__(self, mains: jax.Array) -> Activations:
        x = self.features(mains).ravel()
        for _ in range(2):
            x = nn.relu(nn.Dense(8 * self.units)(x))
        return Activations(
            *nn.Dense(2 * self.steps * self.appliances)(x).reshape(2, self.steps, -1)
        )


BASELINES: dict[str, type[DisaggregationNetwork]] = {"ldwa": LDwA, "vma": VMA}
