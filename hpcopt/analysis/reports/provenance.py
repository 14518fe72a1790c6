"""What went wrong in a job, and how to run it again."""

import json
import re
import shlex
from collections import defaultdict
from typing import Any

from hpcopt.analysis.reports.parts import Fault, Section
from hpcopt.analysis.wording import counted, duration, printable
from hpcopt.store import Store
from hpcopt.store.searches import planned_runs

MOST_FAULTS, MOST_CHARACTERS = 20, 5000


def add_provenance(section: Section, store: Store) -> None:
    study, (done, section.failed) = store.study, store.tally()
    alike = defaultdict(list)
    for failure in store.failures():
        alike[failure.message].append(failure)
    for message, failures in sorted(alike.items(), key=lambda item: -len(item[1]))[:MOST_FAULTS]:
        first = failures[0]
        where = study.describe(first.cell) + (f", on rank {first.rank} of {first.host}" if first.host else "")
        fault = Fault(message[:MOST_CHARACTERS], len(failures), where, first.traceback[-MOST_CHARACTERS:])
        section.faults.append(fault)
    job_file, output = (_argument(name) for name in (study.details.get("job_file") or "job.toml", store.path.name))
    section.command, section.job = f"hpcopt run {job_file} -o {output}", as_toml(study.job)
    versions = json.loads(store.attributes.get("versions", "{}"))
    points = counted(study.kept_points, "point")
    section.facts = {
        "Runs": f"{done:,} done and {section.failed:,} failed of {planned_runs(study):,} ({points})",
        "Computing time": f"{duration(store.core_seconds)} on one core",
        "Identity": _listed(study.identity),
        "Fixed parameters": _listed(study.fixed),
        "Versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }
    if store.machines:
        section.facts["CPUs"] = "; ".join(sorted(store.machines))


def _argument(name: str) -> str:
    return shlex.quote(f"./{name}" if name.startswith("-") else name)


def _listed(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} = {printable(value if isinstance(value, str) else _value(value), 400)}" for key, value in values.items()
    )


def as_toml(job: dict[str, Any]) -> str:
    loose = [_pair(key, value) for key, value in job.items() if not isinstance(value, dict | None)]
    tables = [
        [f"[{_key(name)}]", *(_pair(key, value) for key, value in table.items() if value is not None)]
        for name, table in job.items()
        if isinstance(table, dict)
    ]
    return "\n\n".join("\n".join(lines) for lines in (loose, *tables) if lines)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _pair(key: str, value: Any) -> str:
    return f"{_key(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pair(key, item) for key, item in value.items() if item is not None) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
