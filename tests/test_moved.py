"""The imports that released scripts make keep working, wherever their modules have gone."""

import pytest

IMPORTS = [
    "from hpcopt.analysis import calibration; calibration.overview, calibration.summary_lines",
    "import hpcopt; hpcopt.analysis.calibration.summary_tables, hpcopt.analysis.calibration.figures",
    "from hpcopt.analysis.calibration import hypervolume, picks",
    "from hpcopt.analysis.drawing.style import ACCENT, COLOURS, DASHES, new_figure, tidy",
    "from hpcopt.analysis.replay_figure import best_run, replay_figure, save",
    "from hpcopt.analysis.summaries import negative_warnings",
    "from hpcopt.analysis.wording import duration, percent, settings, whole",
    "from hpcopt.models.becodis.parameters import declare, search_space",
    "from hpcopt.models.becodis.simulation import curves, simulate",
    "from hpcopt.models.becodis.travel import link",
]


@pytest.mark.parametrize("statement", IMPORTS)
def test_a_released_import_works(statement):
    exec(statement, {})
