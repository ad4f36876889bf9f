"""at_scale.py HOMES COHORT DAYS: FedAvg in meterax on a large simulated population."""

import sys

import job
import numpy as np
from with_meterax import rounds_of

from meterax.experiments.runs.machines import use_every_core
from meterax.forecasting import ForecasterSettings
from meterax.synthetic import Simulation, simulate

# Speed does not depend on the values, so a thousand homes are simulated and then repeated.
DISTINCT = 1000

if __name__ == "__main__":
    use_every_core()
    homes, cohort, days = map(int, sys.argv[1:])
    load = np.tile(simulate(Simulation(DISTINCT, days, "1h")).load, (homes // DISTINCT, 1))
    job.serve(rounds_of("fedavg", ForecasterSettings(cohort=cohort), load, max(1, 1000 // cohort)))
