"""The meaning of each parameter of Be-CoDiS, for readers of a summary."""

# The unit and the meaning, by the name that a job gives.
MEANINGS = {
    "beta_i": ("per day", "infections by one case before admission"),
    "kappa": ("per day", "how fast control cuts contacts"),
    "control_day": ("days after start", "when control begins"),
    "fatality_early": ("0 to 1", "weight of death before control, not a share"),
    "fatality_late": ("0 to 1", "the same weight under full control"),
    "exposed0": ("people", "infected but not yet ill at the start"),
    "hospital_ratio": ("times beta_i", "infections by one case in hospital"),
    "funeral_ratio": ("times beta_i", "infections by one unburied body"),
    "infectious0": ("people", "ill but not yet admitted at the start"),
    "hospitalised0": ("people", "in hospital at the start"),
    "incubation_days": ("days", "from infection to illness"),
    "infectious_days": ("days", "from illness to admission, before control"),
    "recovery_days": ("days", "stay in hospital if all recovered"),
    "death_days": ("days", "stay in hospital if all died"),
    "burial_days": ("days", "from death to burial"),
    "days_saved": ("days", "how much sooner full control admits a case"),
    "exposed_filter": ("people", "under half this many exposed, none falls ill"),
    "mobility": ("journeys per migration", "how much people travel"),
}
OTHERS = "others"  # This ends the names of the parameters that all countries but the job's own share.
INITIAL = ("exposed0", "infectious0", "hospitalised0")


def plain_name(name: str) -> str:
    """Strip the country from a name such as `kappa_sierra_leone`."""
    return next((plain for plain in MEANINGS if f"{name}_".startswith(f"{plain}_")), name)


def meaning_of(name: str) -> tuple[str, str]:
    return MEANINGS.get(plain_name(name), ("", ""))


IF_FAILED = (
    "The default durations and bounds are for Ebola: for another disease, set its own in [problem.parameters]. "
    "Otherwise widen any bound that a parameter sits on, let the solver search longer, or fit one wave at a time."
)
