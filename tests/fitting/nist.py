"""NIST's nonlinear regressions as the outputs of one model, and their exact standard errors."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from fitting.quick_fits import quick_fit

import hpcopt


def saturation(b, x):
    return b[0] * (1 - np.exp(-b[1] * x))


def chwirut(b, x):
    return np.exp(-b[0] * x) / (b[1] + b[2] * x)


def gauss(b, x):
    peaks = b[2] * np.exp(-(((x - b[3]) / b[4]) ** 2)) + b[5] * np.exp(-(((x - b[6]) / b[7]) ** 2))
    return b[0] * np.exp(-b[1] * x) + peaks


def cubics(b, x):
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def lanczos(b, x):
    return b[0] * np.exp(-b[1] * x) + b[2] * np.exp(-b[3] * x) + b[4] * np.exp(-b[5] * x)


def enso(b, x):
    year, first, second = 2 * np.pi * x / 12, 2 * np.pi * x / b[3], 2 * np.pi * x / b[6]
    cycles = b[4] * np.cos(first) + b[5] * np.sin(first) + b[7] * np.cos(second) + b[8] * np.sin(second)
    return b[0] + b[1] * np.cos(year) + b[2] * np.sin(year) + cycles


CURVES = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * np.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "Hahn1": cubics,
    "Kirby2": lambda b, x: (b[0] + x * (b[1] + x * b[2])) / (1 + x * (b[3] + x * b[4])),
    "Lanczos1": lanczos,
    "Lanczos2": lanczos,
    "Lanczos3": lanczos,
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * np.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * np.exp(-x * b[3]) + b[2] * np.exp(-x * b[4]),
    "Misra1a": saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2.0),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    # Its two predictors share the time: the thousands are the temperature, and the rest is the age.
    "Nelson": lambda b, x: b[0] - b[1] * (x % 1000) * np.exp(-b[2] * (x // 1000)),
    "Rat42": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": cubics,
}


def output_of(curve):
    return lambda y, p, t: curve((p.b1, p.b2, p.b3, p.b4, p.b5, p.b6, p.b7, p.b8, p.b9), t + p.origin)


MODEL = hpcopt.ContinuousModel(
    lambda y, p: (0.0,),
    states={"unused": 1},
    parameters={f"b{number}": 1.0 for number in range(1, 10)} | {"origin": 0.0},
    outputs={name: output_of(curve) for name, curve in CURVES.items()},
)


class Regression(NamedTuple):
    name: str
    x: np.ndarray
    y: np.ndarray
    certified: np.ndarray

    @classmethod
    def read(cls, folder, name):
        head, _, body = (folder / "nist" / f"{name}.dat").read_text().rpartition("Data:")
        certified = np.array([line.split()[2] for line in re.findall(r"^ *b\d =(.*)", head, re.MULTILINE)], float)
        y, x, *more = np.loadtxt(body.splitlines()[1:]).T
        return cls(name, x + 1000 * more[0], np.log(y), certified) if more else cls(name, x, y, certified)

    def fit(self, ranges, rtol=1e-7, **more):
        free, origin = {f"b{number}": one for number, one in enumerate(ranges, 1)}, min(0.0, float(self.x.min()))
        data, parameters = pd.DataFrame({"t": self.x, "y": self.y}), {"origin": origin, "rtol": rtol}
        return quick_fit(MODEL, data, free, {"y": self.name}, start=origin, parameters=parameters, **more)

    def exact_errors(self):
        """By the Hessian of the likelihood with the best sd. First derivatives are complex steps, and so are exact."""
        curve, b, unit = CURVES[self.name], self.certified.copy(), np.diag(self.certified)

        def jacobian(at):
            return np.array([curve(at + 1e-30j * step, self.x).imag * 1e30 for step in unit]).T

        for _ in range(3):  # The certified values are rounded.
            b += np.linalg.lstsq(jacobian(b), self.y - curve(b, self.x))[0] @ unit
        misses, whitening = curve(b, self.x) - self.y, np.linalg.inv(np.linalg.qr(jacobian(b))[1])
        bends = np.array([misses @ (jacobian(b + 1e-6 * step) - jacobian(b - 1e-6 * step)) / 2e-6 for step in unit])
        inverse = whitening @ np.linalg.inv(np.eye(len(b)) + whitening.T @ bends @ whitening) @ whitening.T
        return np.sqrt(np.diag(inverse) * np.mean(misses**2)) * np.abs(self.certified)
