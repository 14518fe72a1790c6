"""Recognising the layout of a table of reports."""

from operator import itemgetter

from hpcopt.errors import shorten
from hpcopt.tables.files.grids import Row
from hpcopt.tables.options import MEASURES
from hpcopt.tables.places.countries import is_country, place_name
from hpcopt.tables.places.resolver import INDICATOR, PROVINCE, REGION, Places, named_indicator, nearest, place_columns
from hpcopt.tables.reports.count_columns import CountColumn, count_columns
from hpcopt.tables.reports.dates import DateOfRow, FitDates, date_column, date_reader, dated_headings
from hpcopt.tables.reports.labels import best_labels, measure_of, measure_of_file, says_daily
from hpcopt.tables.reports.line_lists import check_people, is_line_list, line_list_dates
from hpcopt.tables.table import Table, listed
from hpcopt.tables.words import fold


class Layout:
    """The columns in which one table keeps its dates, places, measures and counts."""

    def __init__(self, table: Table, places: Places, period: FitDates) -> None:
        self.table, self.places, self.options = table, places, table.source.options
        self.country, self.code = place_columns(table)
        self.parts = self._part_columns()
        if self.country is None and not self.options.country and self.parts and not self._are_parts_of_own():
            self.country = self.parts.pop(0)
        self.indicator = table.column("indicator", INDICATOR)
        self.date: int | None = None
        self.date_of: DateOfRow
        self.used = {self.country, self.code, self.indicator, *self.parts}
        self.is_line_list = is_line_list(table, self.used)
        self.is_daily = self.is_line_list or self.options.counts == "daily"
        self.indicator_texts: dict[str, str] = {}  # This has the text of each measure.
        if self.is_line_list:
            self.date, deaths = line_list_dates(table)
            check_people(table, deaths)
            self.date_of = itemgetter(self.date)
            dated_by = {"cases": self.date, "deaths": deaths}
            self.columns = [CountColumn(at, measure) for measure, at in dated_by.items() if at is not None]
            layout = "a line list, whose rows are counted" + ", without dates of death" * (deaths is None)
        elif dated := dated_headings(table, period):
            self.columns = self._date_columns(dated)
            layout = "dates as columns"
        else:
            self.date = date_column(table)
            self.date_of, used = date_reader(table, self.date, period)
            self.used |= used
            self.columns = count_columns(places, self.used, self.country is not None, self.indicator is not None)
            for column in self.columns:  # The place is taken out, since "New Zealand" does not mean new counts.
                self._check_not_daily(table.header.number, table.headings[column.index].replace(column.place, ""))
            layout = "wide layout" if any(column.place for column in self.columns) else "long layout"
        self.used |= {column.index for column in self.columns}
        self._note(layout)
        says_measure = all(column.measure for column in self.columns)
        self.indicators = self._choose_indicators() if self.indicator is not None and not says_measure else None
        self.file_measure = "" if says_measure or self.indicators else self._file_measure()
        says_place = self.country is not None or all(column.place for column in self.columns)
        self.file_place = "" if says_place else self._file_place()

    def later_dates(self) -> list[tuple[int, str]]:
        """Return the (row number, text) of dates that may have no counts, but can show how dates are written."""
        if self.date is None:
            return [(self.table.header.number, column.date) for column in self.columns]
        return [(number, self.date_of(cells)) for number, cells in self.table.later]

    def _note(self, layout: str) -> None:
        roles = [("date", self.date), ("country", self.country), *(("province", at) for at in self.parts)]
        roles.append(("indicator", self.indicator))
        said = [f"{role} in {self.table.headings[at]!r}" for role, at in roles if at is not None]
        if self.date is not None and not self.is_line_list:
            said.append("counts in " + listed(repr(self.table.headings[column.index]) for column in self.columns))
        self.table.note(f"{layout}; {'; '.join(said)}")

    def _part_columns(self) -> list[int]:
        """Return the columns of provinces, districts and so on, widest first, with any that the job names."""
        table = self.table
        taken = {self.country, *map(table.named_column, self.options.columns)}
        found = [at for at in table.matching(PROVINCE) if at not in taken]
        if (named := table.named_column("province")) is not None:
            found.append(named)
        if not found and self.country is None and not self.options.country:
            found = [] if (region := table.column("province", REGION)) is None else [region]
        return sorted(found, key=lambda at: len(table.distinct(at)))

    def _are_parts_of_own(self) -> bool:
        """Tell whether the job calls a column the provinces, and its one place is neither among them nor like one."""
        if "province" not in self.options.columns or len(own := set(self.places.own.values())) != 1:
            return False
        names = {row.cells[at] for row in self.table.rows for at in self.parts}
        return not any(map(self.places.may_be_own, names)) and not nearest(place_name(own.pop()), names)

    def _date_columns(self, dated: dict[int, str]) -> list[CountColumn]:
        columns = [CountColumn(index, date=text) for index, text in dated.items()]
        if self.country is None and self.indicator is None and min(dated) == 1:
            if any(measure_of(row.cells[0]) for row in self.table.rows):
                self.indicator = 0
            elif not self.parts:
                self.country = 0
        return columns

    def _choose_indicators(self) -> dict[str, str]:
        """Return the measure of each indicator to be read, by its folded text."""
        assert self.indicator is not None
        first: dict[str, Row] = {}
        for row in self.table.rows:
            first.setdefault(fold(row.cells[self.indicator]), row)
        texts = {key: row.cells[self.indicator] for key, row in first.items()}
        chosen = {}
        for measure in MEASURES:
            if named := named_indicator(self.table, measure, texts.values()):
                best = [fold(named)]
            else:
                labels = {key: text for key, text in texts.items() if measure_of(text) == measure}
                best = best_labels(labels, self.options.counts == "daily")
            if len(best) > 1:
                names = [texts[key] for key in best]
                message = f"several indicators could be the {measure}: {listed(map(repr, names))}. Name one."
                remedies = [{"indicators": {measure: name}} for name in names]
                raise self.table.refusal(first[best[1]].number, message, *remedies)
            for key in best:
                self._check_not_daily(first[key].number, texts[key])
                chosen[key], self.indicator_texts[measure] = measure, texts[key]
                self.table.note(f"{measure} are the indicator {texts[key]!r}")
        if not chosen:
            problem = f"no indicator seems to count cases or deaths: {listed(map(shorten, texts.values()))}"
            advice = "Name them as indicators.cases and indicators.deaths."
            raise self.table.error(self.table.rows[0].number, f"{problem}. {advice}")
        return chosen

    def _check_not_daily(self, row: int, label: str) -> None:
        if says_daily(label) and not self.options.counts:
            message = f'{shorten(label)} sounds like daily counts. Say counts = "cumulative" if it is not.'
            raise self.table.refusal(row, message, {"counts": "daily"})

    def _file_measure(self) -> str:
        measure = self.options.measure or measure_of_file(self.table.source.path.stem)
        if not measure:
            message = "neither the headings nor the file's name say whether it counts cases or deaths. Give `measure`."
            raise self.table.refusal(self.table.header.number, message, *({"measure": name} for name in MEASURES))
        self.table.note(f"counts {measure}" + ("" if self.options.measure else ", going by its name"))
        return measure

    def _file_place(self) -> str:
        if self.options.country:
            return self.options.country
        own = set(self.places.own.values())
        if len(own) != 1:
            message = "no heading names a country. Name its column as columns.country, or the one place in `countries`."
            names = self.places.headings_over(min(own)) if own else []
            remedies = [{"columns": {"country": name}} for name in names]
            raise self.table.refusal(self.table.header.number, message, *remedies)
        key = own.pop()
        if headings := self.places.headings_over(key):
            cells = self.table.distinct(self.table.headings.index(headings[0]))
            if len(set(map(fold, cells))) > 1:
                message = f"{shorten(headings[0])} names {place_name(key)} among others, but is not headed 'country'."
                raise self.table.refusal(self.table.header.number, message, {"columns": {"country": headings[0]}})
        self.table.note(f"names no {'country' if is_country(key) else 'place'}: taken to be of {place_name(key)}")
        return place_name(key)
