"""Simulates households, and learns a generator of readings from real ones."""

from meterax.synthetic.generator import Generator, load_generator, save_generator
from meterax.synthetic.households import Simulation, simulate
from meterax.synthetic.networks import Critic, RecurrentGenerator
from meterax.synthetic.settings import GeneratorSettings, generator_settings
from meterax.synthetic.training import FittedGenerator, fit_generator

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
