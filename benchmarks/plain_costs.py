"""The three cost functions as a numba user would write them: scalar, with constants folded in.

`x` holds the controls of step 0, then those of step 1, and so on.
"""

import math

import numpy as np
from numba import njit

fast = njit(error_model="numpy")


@fast
def sir1p(x: np.ndarray) -> float:
    s, i, total = 100.0, 5.0, 0.0
    for t in range(14):
        u = x[t]
        total += i + 20 * u * u + u
        s *= 1 - u
        new = 0.02 * s * i
        s, i = s - new, i + new - 0.01 * i
    return total + i


@fast
def sir2p(x: np.ndarray) -> float:
    sxx, sxy, syy, syx, ixx, ixy, iyy, iyx, total = 1500.0, 0.0, 1000.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0
    for t in range(30):
        in_x, in_y = ixx + iyx, iyy + ixy
        total += (in_x / (sxx + syx + in_x)) ** 2 + (in_y / (syy + sxy + in_y)) ** 2
        if t == 29:
            break
        rxy, ryx, txy, tyx = x[4 * t], x[4 * t + 1], x[4 * t + 2], x[4 * t + 3]
        total += 0.2 * ((rxy - 0.03) ** 2 + (ryx - 0.02) ** 2 + (txy - 0.03) ** 2 + (tyx - 0.02) ** 2)
        fx, fy = 0.001 * in_x, 0.001 * in_y
        ixx, iyx, iyy, ixy = 0.56 * ixx + sxx * fx, 0.56 * iyx + syx * fx, 0.56 * iyy + syy * fy, 0.56 * ixy + sxy * fy
        sxx, syx, syy, sxy = sxx * (1 - fx), syx * (1 - fx), syy * (1 - fy), sxy * (1 - fy)
        a, b, c, d = 0.03 * sxx - 0.02 * sxy, 0.02 * syy - 0.03 * syx, rxy * ixx - tyx * ixy, ryx * iyy - txy * iyx
        sxx, sxy, syy, syx, ixx, ixy, iyy, iyx = sxx - a, sxy + a, syy - b, syx + b, ixx - c, ixy + c, iyy - d, iyx + d
    return total


@fast
def sis2p(x: np.ndarray) -> float:
    sx, ix, sy, iy, total = 1500.0, 10.0, 1500.0, 0.0, 0.0
    for t in range(49):
        dx, dy, tx, ty, fx, fy = x[6 * t], x[6 * t + 1], x[6 * t + 2], x[6 * t + 3], x[6 * t + 4], x[6 * t + 5]
        nx, ny = sx + ix, sy + iy
        px, py = ix / nx, iy / ny
        total += px * px + py * py + 0.04 * (fx * fx + fy * fy) + 0.004 * ((1 - tx) ** 2 + (1 - ty) ** 2)
        total += 0.0004 * ((dx - 0.03) ** 2 + (dy - 0.03) ** 2)
        ix = (1 - math.exp(-1.94 * (1 - fx) * px)) * sx + 6 / 7 * tx * ix
        iy = (1 - math.exp(-1.94 * (1 - fy) * py)) * sy + 6 / 7 * ty * iy
        sx, sy = nx - ix, ny - iy
        a, b = 0.03 * (sx - sy), dx * ix - dy * iy
        sx, sy, ix, iy = sx - a, sy + a, ix - b, iy + b
    return total + (ix / (sx + ix)) ** 2 + (iy / (sy + iy)) ** 2


COSTS = {"sir1p": sir1p, "sir2p": sir2p, "sis2p": sis2p}
