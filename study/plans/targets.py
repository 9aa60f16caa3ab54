"""Reads a study's targets: for each, a class or a number that the cohort's people have."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast, get_args

import numpy as np

from reports.metadata import TargetSummary
from reports.targets import AUROC, MAE
from study.common.errors import StudyError, join_names
from study.ingest.cohorts.people_table import PeopleIndex, Row, column_key, describe_columns, read_people_table
from study.ingest.cohorts.target_values import (
    AGE_COLUMN,
    TargetKind,
    read_covariate,
    read_values,
    suspect_codes_warning,
)
from study.shards.manifest import Cohort

#: Five-fold cross-validation needs someone of each class in every fold.
MIN_CLASS_SIZE = 5
MIN_PEOPLE = 10
#: A target is said to go with the site if its p-value is below this.
SITE_P_VALUE = 0.01
_COVARIATE_COLUMNS = {"age": AGE_COLUMN, "sex": r"(sex|gender)(_\w+)?"}
_SITE_COLUMN = r"(\w+_)?(site|cent(re|er)|clinic|hospital|lab|device|recorder|amplifier|equipment|system)(_?\w+)?"
Values = dict[str, float | str]


class TooFewValuesError(StudyError):
    """Too few people of another cohort have a target's value. The message is a clause that says why."""


@dataclass(frozen=True)
class Target:
    """One target's values in one cohort."""

    column: str
    #: The names of its classes, or none for a number.
    classes: list[str]
    #: By person, their number or the index of their class.
    values: dict[str, float]
    #: Their `age` and `sex`, as far as these are known and are not the target.
    covariates: dict[str, Values] = field(default_factory=dict)

    @property
    def metric(self) -> str:
        """The name of its metric, such as `diagnosis_auroc` or `bmi_mae`."""
        return column_key(self.column) + (AUROC if self.classes else MAE)

    @property
    def identity(self) -> str:
        """The text that stands for it in stored hashes. It must never change."""
        return (
            f"Target(column={self.column!r}, classes={self.classes}, values={self.values}, "
            f"covariates={self.covariates})"
        )

    def strata(self) -> dict[str, np.ndarray]:
        """Returns each person's class, or their third of a number's order, as a one-hot row to split evenly by."""
        values = np.array(list(self.values.values()))
        if not self.classes:
            values = 3 * values.argsort(kind="stable").argsort() // len(values)
        return dict(zip(self.values, np.eye(len(self.classes) or 3, dtype=int)[values.astype(int)], strict=True))

    def can_score(self, people: list[str]) -> bool:
        """Returns whether these people allow a score with an interval: two of each class, or three with a number."""
        values = [self.values[person] for person in people if person in self.values]
        if self.classes:
            return all(values.count(index) >= 2 for index in range(len(self.classes)))
        return len(values) >= 3 and len(set(values)) > 1

    def describe_values(self, people: list[str]) -> str:
        """Returns how many of these people are in each class, or have a number."""
        counts = Counter(self.values[person] for person in people if person in self.values)
        if self.classes:
            return ", ".join(f"{counts[index]} in class {name}" for index, name in enumerate(self.classes))
        return f"{counts.total()} with a number"

    def summary(self) -> TargetSummary:
        """Returns what a page may say of it."""
        counts = Counter(self.values.values())
        return TargetSummary(
            metric=self.metric,
            column=self.column,
            people=len(self.values),
            classes={name: counts[index] for index, name in enumerate(self.classes)},
            covariates=list(self.covariates),
        )


def _sheets_of(cohort: Cohort) -> list[Path]:
    """Returns a cohort's subject sheets: a `participants.tsv` beside its shards, or else those that `prepare` saw."""
    if not cohort.folder.remote:
        beside = [
            path for name in ("participants.tsv", "participants.csv") if (path := Path(cohort.folder, name)).exists()
        ]
        if beside:
            return beside
    return [path for path in map(Path, cohort.manifest.subject_sheets) if path.exists()]


def _from_manifest(cohort: Cohort, name: str) -> Values:
    """Returns the `age` or the `sex` that `prepare` stored of each person, at their first recording."""
    entries = reversed(cohort.manifest.recordings)
    return {entry.subject: getattr(entry, name) for entry in entries if getattr(entry, name) is not None}


def _columns_like(rows: dict[str, list[Row]], pattern: str) -> list[str]:
    """Returns the columns whose keys match a pattern."""
    keys = dict.fromkeys(key for of_person in rows.values() for row in of_person for key in row.cells)
    return [key for key in keys if re.fullmatch(pattern, key)]


def _covariates(
    cohort: Cohort, rows: dict[str, list[Row]], column: str, values: Values, notes: list[str]
) -> dict[str, Values]:
    """Returns the ages and sexes from the target's own table, or else from the manifest, if most people have them."""
    covariates = {}
    for name, pattern in _COVARIATE_COLUMNS.items():
        known = _from_manifest(cohort, name)
        for key in _columns_like(rows, pattern)[:1]:
            known, unread = read_covariate(rows, key, "number" if name == "age" else "class")
            if unread and not re.fullmatch(pattern, column):
                notes.append(
                    f"{join_names(unread, 3)}: {key} holds a word or a code, which the control of age and sex takes as "
                    "not known."
                )
        known = {person: known[person] for person in values if person in known}
        is_target = re.fullmatch(pattern, column) or all(values[person] == value for person, value in known.items())
        if not is_target and 2 * len(known) > len(values) and len(set(known.values())) > 1:
            covariates[name] = known
    return covariates


def _goes_with(target: Target, groups: Values) -> bool:
    """Returns whether a target differs between groups of people, by χ² for a class and Kruskal-Wallis for a number."""
    from scipy import stats

    by_group: dict[float | str, list[float]] = {}
    for person in target.values.keys() & groups.keys():
        by_group.setdefault(groups[person], []).append(target.values[person])
    samples = [values for values in by_group.values() if len(values) >= 3]
    present = {value for values in samples for value in values}
    if len(samples) < 2 or len(present) < 2:
        return False
    if target.classes:
        table = [[values.count(index) for index in present] for values in samples]
        return stats.chi2_contingency(table, correction=False).pvalue < SITE_P_VALUE
    return stats.kruskal(*samples).pvalue < SITE_P_VALUE


def _site_warnings(target: Target, cohort: Cohort, rows: dict[str, list[Row]]) -> Iterator[str]:
    """Yields a warning if a target goes with where, or on what, the people were recorded."""
    entries = cohort.manifest.recordings
    groupings: dict[str, Values] = {
        "the recorder (its channels, rates and filters)": {entry.subject: entry.recorder for entry in entries},
        "the folder of the recordings": {e.subject: e.source.split("/")[0] for e in entries if "/" in e.source},
    }
    for key in _columns_like(rows, _SITE_COLUMN):
        if key != column_key(target.column):
            cells = {person: of_person[0].cells.get(key, "") for person, of_person in rows.items()}
            groupings[f"the column {key}"] = {person: cell.casefold() for person, cell in cells.items() if cell}
    related = [name for name, groups in groupings.items() if _goes_with(target, groups)]
    if related:
        yield (
            f"{target.column} goes with {' and '.join(related)}. A probe may recognise the site or the recorder, and "
            "not the person's condition. To tell, study one site at a time, or test on another with --test-data."
        )


def _scorable_classes(column: str, values: Values, notes: list[str]) -> list[str]:
    """Returns the classes that have people enough, and notes the others. Raises StudyError unless there are two."""
    counts = Counter(map(str, values.values()))
    classes = sorted(name for name, count in counts.items() if count >= MIN_CLASS_SIZE)
    small = join_names(f"{name} ({count})" for name, count in counts.most_common() if count < MIN_CLASS_SIZE)
    if len(classes) < 2:
        raise StudyError(
            f"--target {column}: scoring takes two classes of {MIN_CLASS_SIZE} people or more, and these are too "
            f"small: {small}. Merge classes or add people. If they are amounts, give --target '{column}:number'."
        )
    if small:
        left_out = sum(count for name, count in counts.items() if name not in classes)
        notes.append(
            f"{column}: classes of under {MIN_CLASS_SIZE} people are too small to score, so {left_out} people are left "
            f"out of this target. Those classes are {small}."
        )
    return classes


def _parse_flag(given: str) -> tuple[str, TargetKind | None]:
    """Returns the column of a `--target`, and the kind that `:class` or `:number` after it asks for."""
    column, _, kind = given.rpartition(":")
    if kind in get_args(TargetKind):
        return column.strip(), cast(TargetKind, kind)
    return given.strip(), None


def _read_column(
    cohort: Cohort, sheets: list[Path], column: str, kind: TargetKind | None
) -> tuple[Values, dict[str, list[Row]], str]:
    """Returns each person's value in a column, their rows, and a phrase on how those were matched to them.

    Raises:
        StudyError: If no sheet has the column, or that sheet names nobody of the cohort.
    """
    key = column_key(column)
    table = read_people_table(sheets, key, PeopleIndex(cohort.manifest.recordings)) if key else None
    if table and table.rows:
        return read_values(table.rows, key, kind), table.rows, table.matching
    names = join_names(path.name for path in sheets)
    if table:
        raise StudyError(
            f"--target {column}: no row of {names} names a person of the cohort, who are "
            f"{join_names(cohort.subjects, 4)}. Give those names in a column headed `subject`."
        )
    if key in _COVARIATE_COLUMNS and _from_manifest(cohort, key):
        return _from_manifest(cohort, key), {}, ""
    if sheets:
        columns = describe_columns(sheets) or "no columns at all"
        raise StudyError(f"--target {column}: {names} has no such column. It has {columns}.")
    gone = f" ({join_names(cohort.manifest.subject_sheets)} is not here)" if cohort.manifest.subject_sheets else ""
    raise StudyError(
        f"--target {column}: the cohort has no subject sheet{gone}. Give --people FILE: a CSV, TSV or workbook with "
        f"a row for each person, and the columns `subject` and `{column}`."
    )


def _indexed(values: Values, classes: list[str]) -> dict[str, float]:
    """Returns each person's number, or the index of their class. People of any other class are left out."""
    if classes:
        return {person: classes.index(str(value)) for person, value in sorted(values.items()) if value in classes}
    return {person: float(value) for person, value in sorted(values.items())}


def read_target(given: str, cohort: Cohort, people_file: str | None, notes: list[str]) -> Target:
    """Reads the target that a `--target` names, and appends to `notes` what a reader should know of it.

    Raises:
        StudyError: If the column cannot be read, or cannot be scored.
    """
    column, kind = _parse_flag(given)
    values, rows, matching = _read_column(
        cohort, [Path(people_file)] if people_file else _sheets_of(cohort), column, kind
    )
    if len(set(values.values())) == 1:
        raise StudyError(
            f"--target {column}: it is constant. Everyone has the same value, so there is nothing to predict."
        )
    if len(values) < MIN_PEOPLE:
        raise StudyError(
            f"--target {column}: {len(values)} of the cohort's {len(cohort.subjects)} people have a value, and "
            f"scoring takes {MIN_PEOPLE} or more."
        )
    if ", so that " in matching:
        notes.append(f"{column}: people were matched {matching}.")
    missing = [person for person in cohort.subjects if person not in values]
    if missing:
        notes.append(
            f"{column}: {len(missing)} of {len(cohort.subjects)} people are missing from the sheet or have no value, "
            f"and are left out of this target: {join_names(missing, 20)}."
        )
    is_class = isinstance(next(iter(values.values())), str)
    classes = _scorable_classes(column, values, notes) if is_class else []
    if len(classes) > 2 and kind is None and all(name.lstrip("-").isdigit() for name in classes):
        notes.append(
            f"{column} has few values, and is read as classes. For an amount, give --target '{column}:number'."
        )
    indexed = _indexed(values, classes)
    covariates = _covariates(cohort, rows, column_key(column), {person: values[person] for person in indexed}, notes)
    target = Target(column, classes, indexed, covariates)
    notes += suspect_codes_warning(values, column_key(column))
    notes += _site_warnings(target, cohort, rows)
    return target


def target_in_other_cohort(target: Target, cohort: Cohort, people: list[str], people_file: str | None) -> Target:
    """Returns a target's values for these people of another cohort.

    They come from that cohort's own sheet, or else from the rows of `people_file` that name them exactly.

    Raises:
        TooFewValuesError: If too few of them have a value to score it.
    """
    kind: TargetKind = "class" if target.classes else "number"
    key = column_key(target.column)
    sheets = _sheets_of(cohort)
    table = read_people_table(sheets, key, PeopleIndex(cohort.manifest.recordings))
    if not table and people_file:
        table = read_people_table([Path(people_file)], key, PeopleIndex(cohort.manifest.recordings, exact=True))
    rows = {person: of_person for person, of_person in (table.rows if table else {}).items() if person in people}
    values = read_values(rows, key, kind)
    if not table and key in _COVARIATE_COLUMNS:
        values = {person: value for person, value in _from_manifest(cohort, key).items() if person in people}
    other = Target(
        target.column, target.classes, _indexed(values, target.classes), _covariates(cohort, rows, key, values, [])
    )
    if other.can_score(people):
        return other
    if not values:
        raise TooFewValuesError(
            f"no table gives it for those people. Put a participants.tsv in {cohort.folder}, or give them rows in "
            "--people under their exact names, which must differ from the names in --data."
        )
    unknown = sorted({str(value) for value in values.values()} - set(target.classes)) if target.classes else []
    if unknown:
        raise TooFewValuesError(
            f"its classes ({join_names(unknown)}) are not those of --data ({join_names(target.classes)}). "
            "Name them alike."
        )
    raise TooFewValuesError(f"it has {other.describe_values(people)}. That takes two of each class, or three numbers.")
