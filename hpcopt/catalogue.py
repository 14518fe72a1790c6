"""Where each built-in problem and solver lives. A module is imported only when a job or a store asks for it."""

# Each module has a `problem`, or a `build(table, folder)` that makes one from the job's [problem].
PROBLEMS = {
    "sir1p": "hpcopt.models.builtin.sir1p",
    "sir2p": "hpcopt.models.builtin.sir2p",
    "sis2p": "hpcopt.models.builtin.sis2p",
    "sirc": "hpcopt.models.builtin.sirc",
    "sirnp": "hpcopt.models.builtin.sirnp",
    "sisnp": "hpcopt.models.builtin.sisnp",
    "best_choice": "hpcopt.problems.best_choice",
    "routing": "hpcopt.problems.routing",
    "becodis": "hpcopt.becodis.calibration",
}
# Each module has a `view`, which adds the problem's own tables and figures to those of a front.
VIEWS = {"becodis": "hpcopt.becodis.view"}
# Each module has a `solver`.
SOLVERS = {
    "sa": "hpcopt.solvers.sa",
    "ga": "hpcopt.solvers.ga",
    "ce": "hpcopt.solvers.ce",
    "de": "hpcopt.solvers.de",
    "cmaes": "hpcopt.solvers.cmaes",
    "lbfgs": "hpcopt.solvers.lbfgs",
    "lm": "hpcopt.solvers.lm",
    "wasfga": "hpcopt.solvers.wasfga",
}
