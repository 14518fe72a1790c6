"""The names of the months."""

# English, French, Spanish, Portuguese and German. Any start of three letters or more that fits one month will do.
_MONTHS = (
    "january janvier enero janeiro januar",
    "february fevrier febrero fevereiro februar",
    "march mars marzo marco marz mrz",
    "april avril abril",
    "may mai mayo maio",
    "june juin junio junho juni",
    "july juillet julio julho juli",
    "august aout agosto",
    "september septembre septiembre setembro",
    "october octobre octubre outubro oktober",
    "november novembre noviembre novembro",
    "december decembre diciembre dezembro dezember",
)


def month_number(name: str) -> int | None:
    """The month, from 1, that a name in lower case and without accents stands for."""
    fits = [number for number, names in enumerate(_MONTHS, start=1) if f" {name}" in f" {names}"]
    return fits[0] if len(fits) == 1 and len(name) >= 3 else None
