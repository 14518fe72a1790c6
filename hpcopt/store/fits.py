"""The codes in a fit's results, which the code that writes them shares with the code that reads them."""

import enum


class EstimateDoubt(enum.IntFlag):
    """The bits of `estimate_doubts`."""

    TIED = 1  # Only a combination of this parameter with others is determined.
    EXACT = 2  # This sd is at the least value that the integrator's error allows.
    ROUGH = 4  # The cost's curvature could not be measured along this parameter.
    NEARLY_TIED = 8  # A descent can hardly tell this parameter from some others.
