"""Names that publishers use and ISO 3166 does not. Case, accents, punctuation, "the", "of" and "and" do not count."""

import re

NOT_IN_ISO = {"XKX": "Kosovo", "CHI": "Channel Islands"}  # These have the World Bank's codes.

SHORT_NAMES = {
    "BRN": "Brunei",
    "COD": "DR Congo",
    "FSM": "Micronesia",
    "PSE": "Palestine",
    "RUS": "Russia",
    "SHN": "Saint Helena",
    "VAT": "Vatican City",
    "VGB": "British Virgin Islands",
    "VIR": "US Virgin Islands",
}

SPELLINGS = {
    "ARE": "UAE",
    "BES": "Caribbean Netherlands|Bonaire Sint Eustatius and Saba",
    "BIH": "Bosnia",
    "BOL": "Bolivia (Plurinational State of)|Bolivia (Plurin. State of)",
    "CHN": "Mainland China|China, mainland",
    "CIV": "Ivory Coast",
    "COD": "DRC|RDC|RD Congo|Congo DR|Congo, Dem. Rep.|Democratic Republic of the Congo|Congo (Kinshasa)|Zaire|ZAR",
    "COG": "Congo, Rep.|Congo (Brazzaville)",
    "CPV": "Cape Verde",
    "CZE": "Czech Republic",
    "EGY": "Egypt, Arab Rep.",
    "FLK": "Falkland Islands",
    "FRO": "Faeroe Islands",
    "FSM": "Micronesia, Fed. Sts.|Micronesia (country)|Micronesia (Fed. States of)",
    "GBR": "UK|Great Britain|Britain",
    "GIN": "Guinea (Conakry)|Guinée Conakry",
    "GMB": "Gambia (Republic of The)",
    "GRC": "EL",
    "HKG": "Hong Kong SAR, China|Hong Kong SAR|China, Hong Kong SAR|China, Hong Kong Special Administrative Region",
    "IRN": "Iran, Islamic Rep.",
    "KOR": "Korea, Rep.|Republic of Korea|Korea, South",
    "LAO": "Lao PDR",
    "LBY": "Libyan Arab Jamahiriya",
    "MAC": "Macau|Macao SAR, China|Macao SAR|China, Macao SAR|China, Macao Special Administrative Region",
    "MAF": "Saint Martin",
    "MDA": "Republic of Moldova",
    "MKD": "Macedonia|Macedonia, FYR|FYR Macedonia|The former Yugoslav Republic of Macedonia",
    "MMR": "Burma",
    "MNP": "Northern Mariana Islands (Commonwealth of the)",
    "NLD": "Netherlands (Kingdom of the)|Holland",
    "NRU": "Naoero",
    "PCN": "Pitcairn Islands",
    "PRI": "Puerto Rico (US)",
    "PRK": "Korea, Dem. People's Rep.|Korea, Dem. Rep.|Korea, North|DPRK",
    "PSE": "West Bank and Gaza|Occupied Palestinian Territory|Palestinian Territories|West Bank and Gaza Strip"
    "|occupied Palestinian territory, including east Jerusalem",
    "ROU": "ROM",
    "SOM": "Somalia, Fed. Rep.",
    "SWZ": "Swaziland",
    "SXM": "Sint Maarten",
    "TLS": "East Timor|TMP",
    "TUR": "Turkey",
    "TWN": "Taiwan, China|China, Taiwan Province of China",
    "VAT": "Holy See|Vatican",
    "VEN": "Venezuela, RB|Venezuela (Boliv. Rep. of)",
    "VIR": "Virgin Islands|United States Virgin Islands",
    "WLF": "Wallis and Futuna Islands",
    "XKX": "XK|Kosovo (under UNSC res. 1244)|Kosovo (in accordance with UN Security Council resolution 1244 (1999))",
    "YEM": "Yemen, Rep.",
}

# These are the World Bank's codes for groups of countries.
AGGREGATE_CODES = re.compile(
    "AFE|AFW|ARB|CEB|CSS|EAP|EAR|EAS|ECA|ECS|EMU|EUU|FCS|HIC|HPC|IBD|IBT|IDA|IDB|IDX|INX|LAC|LCN|LDC|LIC"
    "|LMC|LMY|LTE|MEA|MIC|MNA|NAC|OED|OSS|PRE|PSS|PST|SAS|SSA|SSF|SST|TEA|TEC|TLA|TMN|TSA|TSS|UMC|WLD"
)

# This must match the whole of a name that is no country's, in lower case with single spaces between its words.
AGGREGATE_NAMES = re.compile(
    r"(grand |sub ?)?totals?( .*)?|.* total|sum|all( countries)?|global|(arab )?world|euro area|european union"
    r"|((sub saharan|north|south|east|west|central|latin) )?(africa|america|asia|europe)( .*)?|oceania|middle east .*"
    r"|.*\b(income|ida|ibrd|oecd|small states|demographic dividend|countries|situations|not classified)\b.*"
)
