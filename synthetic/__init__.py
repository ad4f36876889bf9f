"""Synthetic readings: simulated households, and a generator that is learned from real ones."""

from meterax.synthetic.households import Simulation, simulate
from meterax.synthetic.rgan.fitting import FittedGenerator, fit_generator
from meterax.synthetic.rgan.generator import Generator, load_generator, save_generator
from meterax.synthetic.rgan.networks import Critic, RecurrentGenerator
from meterax.synthetic.rgan.settings import GeneratorSettings, generator_settings

__all__ = [
    "Critic",
    "FittedGenerator",
    "Generator",
    "GeneratorSettings",
    "RecurrentGenerator",
    "Simulation",
    "fit_generator",
    "generator_settings",
    "load_generator",
    "save_generator",
    "simulate",
]
