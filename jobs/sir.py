"""An SIR epidemic in a town of 1,000, some of whom are vaccinated. All numbers are synthetic."""

import hpcopt

model = hpcopt.CompartmentModel(
    flows={
        "infection": ("S", "I", lambda x, p: p.R0 * p.gamma * x.S * x.I / p.N),
        "recovery": ("I", "R", lambda x, p: p.gamma * x.I),
    },
    states={"S": lambda p: round((p.N - 1) * (1 - p.vaccinated)), "I": 1, "R": 0},
    parameters={"R0": 2.5, "gamma": 0.5, "N": 1000, "vaccinated": 0, "duration": 40},
    outputs={"major": lambda x, p: x.infection > 50},
)
