"""sir1p and sis2p rewritten as users' files, against the built-in ones."""

from pathlib import Path

from benchmarks.cases import Case
from benchmarks.harness import Row, fastest


def compare(problem: str, solver: str) -> Row:
    shorter = {"solver.chain": 10} if (problem, solver) == ("sis2p", "sa") else {}
    file = Path(__file__).parent / "models" / f"my_{problem}.py"
    cases = Case(problem, solver, shorter), Case(problem, solver, shorter | {"problem.name": f"{file}:problem"})
    runs = 16 if (problem, solver) == ("sis2p", "ga") else 128
    seconds = fastest(lambda: cases[0].solve(runs), lambda: cases[1].solve(runs), laps=5)
    built_in, own = (1e9 * s / case.solve(runs).evaluations.sum() for s, case in zip(seconds, cases, strict=True))
    return {
        "problem": problem,
        "solver": solver,
        "built-in ns/evaluation": built_in,
        "own": own,
        "own / built-in": own / built_in,
    }


def measure() -> list[Row]:
    return [compare(problem, solver) for problem in ("sir1p", "sis2p") for solver in ("sa", "ga")]
