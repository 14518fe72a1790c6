import pycountry
import pytest

from hpcopt.tables.places.countries import find_country, place_key, place_name
from hpcopt.tables.places.spellings import SPELLINGS


@pytest.mark.parametrize(
    ("code", "names"),
    [
        ("SLE", ["SierraLeone", "sierra_leone", "SIERRA LEONE", "sle", "SL"]),
        ("NAM", ["NA", "Namibie"]),
        ("CIV", ["Côte d’Ivoire", "COTE D'IVOIRE", "Ivory Coast"]),
        ("COD", ["Congo, Dem. Rep.", "DR Congo", "Congo (Kinshasa)"]),
        ("COG", ["Congo", "Congo, Rep."]),
        ("GIN", ["Guinea", "Guinée"]),
        ("GNB", ["Guinea-Bissau"]),
        ("USA", ["U.S.A.", "United States of America", "US"]),
        ("KNA", ["St. Kitts & Nevis"]),
        ("GMB", ["Gambia, The", "The Gambia"]),
    ],
)
def test_spellings(code, names):
    assert {find_country(name) for name in names} == {code}


@pytest.mark.parametrize("name", ["Guinae", "Korea", "Bo", "World", "Nigerr"])
def test_resemblance_is_not_enough(name):
    assert place_key(name) == name


def test_no_spelling_hides_another():
    for country in pycountry.countries:
        for name in (country.name, country.alpha_2, country.alpha_3, place_name(country.alpha_3)):
            assert find_country(name) == country.alpha_3
    for code, names in SPELLINGS.items():
        assert {find_country(name) for name in names.split("|")} == {code}
