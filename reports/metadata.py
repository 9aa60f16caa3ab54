"""Defines what a study's runs have in common, as `facts.json` stores it. A field's alias is its key in that file."""

from typing import Any

from pydantic import Field

from reports.runs import FrozenModel
from reports.targets import is_target_metric

#: By name, a few numbers that summarise what some code computed on a fixed input.
Outputs = dict[str, list[float]]


class WeightsOrigin(FrozenModel):
    """Where an encoder's initial weights came from."""

    digest: str
    #: The people whose recordings the weights were trained on, as far as that is known.
    people: list[str] = []
    #: Whether `people` is complete.
    known: bool = False


class SearchRange(FrozenModel):
    """The values that a search draws a parameter from."""

    low: float
    high: float
    log: bool
    #: The ends of a wider range. An end that cannot move stays where it is.
    wider: tuple[float, float]


class Selection(FrozenModel):
    """How one study chose a method's setting."""

    study: str
    metric: str
    #: By parameter, the range or the values that it was chosen from, and the value chosen in each fold.
    candidates: dict[str, SearchRange | list[Any]]
    chosen: dict[str, list[Any]]
    #: The numbers of validation people, of settings that were tried, and of those that were pruned.
    people: int
    settings: int
    pruned: int = 0
    #: These two are empty unless the study is a search.
    sampler: str = ""
    pruner: str = ""
    #: The title of the probe that scored the settings, unless that was itself chosen.
    probe: str = ""


class CodeFingerprint(FrozenModel):
    """Identifies the code of a method at one setting, by what it computes and by its source."""

    #: The name of the method whose network it is.
    network_method: str = Field(alias="network")
    params: dict[str, Any]
    outputs: Outputs
    #: A digest of its source without comments and names.
    source: str = ""
    #: The revision of sleepsweep that made that digest. Digests of different revisions cannot be compared.
    revision: int = 0
    #: A digest of each module that the source is in.
    modules: dict[str, str] = {}


class TargetSummary(FrozenModel):
    """What a page may say of a target. It has no one person's value."""

    metric: str
    column: str
    #: How many of the cohort's people have a value.
    people: int
    #: For a class, the number of people in each.
    classes: dict[str, int] = {}
    #: Which of age and sex a control predicts it from.
    covariates: list[str] = []


class StudyMetadata(FrozenModel):
    """A study's data, plan and rules of inference."""

    name: str
    #: A random id. It tells this study from others of the same name on one MLflow server.
    study_id: str = Field(default="", alias="token")
    plan: str
    about: str = ""
    methods: list[str]
    seeds: int
    folds: int = 1
    #: Whether all folds have the same validation people, whom none tests.
    folds_share_validation: bool = False
    #: Whether methods are compared under each varied probe. Older studies are not, as their verdicts could change.
    compares_by_probe: bool = False
    metric: str = "macro_f1"
    #: The metric that a search optimised, if the report shows another.
    search_metric: str = ""
    #: A difference or an effect that is shown to be smaller than this counts as none.
    negligible: float = 0.01
    #: How many times the study may test its findings, to decide whether to add seeds.
    looks: int = 1
    #: The limit of `--until-decided`.
    max_seeds: int | None = Field(default=None, alias="most_seeds")
    #: A search knows this number only roughly until it ends.
    expected_runs: int
    #: Whether the driver had runs left to make when it last wrote this.
    in_progress: bool = False
    simulated: bool
    cohort: str
    card: str | None = None
    citation: str = ""
    pretext_cohort: str | None = None
    pretext_card: str | None = None
    #: Whether the cohort has hypnograms enough for sleep staging to be scored.
    has_stages: bool = True
    targets: list[TargetSummary] = []
    #: Whether targets are scored on the test group alone, and not by cross-validation over everyone.
    targets_on_test_group: bool = False
    #: Whether the validation people's stages choose a method or a setting. They then test no target.
    validation_chooses: bool = False
    #: By the name of each cohort of `--test-data`, the number of its people who are scored.
    other_cohorts: dict[str, int] = {}
    #: A digest of the targets' values and of those cohorts. It is empty if there are neither.
    outcomes_fingerprint: str = ""
    channels: list[str]
    rate_hz: float
    trim_wake_minutes: float | None = None
    #: A digest of the data.
    fingerprint: str
    #: The number of people in each group of the split. With folds, it is that of the first fold.
    group_sizes: dict[str, int] = Field(alias="groups")
    scored_people: int = 0
    #: The scored epochs in each stage, of everyone whose labels the study uses.
    epochs_by_stage: list[int] = []
    #: The limit of `--subjects`.
    subjects: int | None = None
    #: Whether the train group is kept out of pretraining.
    train_apart: bool = False
    #: Whether `--split` named the people.
    named_split: bool = False
    #: The version of each main library.
    versions: dict[str, str] = {}
    #: By method, the parameters of its paper.
    paper_params: dict[str, dict[str, Any]] = Field(alias="paper")
    #: By method, its base setting: the parameters that the study starts from.
    base_params: dict[str, dict[str, Any]] = Field(alias="base")
    #: By method, what the study's recipe sets. These count as the paper's too.
    recipe_params: dict[str, dict[str, Any]] = Field(default={}, alias="recipe")
    #: By method, each parameter that is varied, and whether it is shown on a logarithmic axis.
    axes: dict[str, dict[str, bool]]
    #: What each of the methods' parameters means.
    parameter_descriptions: dict[str, str] = {}
    #: By method, each parameter that `--tune` chooses anew at every setting, with the values that it chooses from.
    tuned: dict[str, dict[str, list[Any]]] = {}
    sampler: str = "tpe"
    pruner: str = "median"
    #: By method, the ranges of a search.
    ranges: dict[str, dict[str, SearchRange]] = {}
    #: By method, how the studies that `--from` leads back to chose its base setting, the earliest first.
    earlier_selections: dict[str, list[Selection]] = {}
    #: By the value of the parameter `init`.
    initial_weights: dict[str, WeightsOrigin] = Field(default={}, alias="starts")
    #: The code that its runs were made with.
    code: list[CodeFingerprint] = []
    #: The modules that were edited between its runs, under `--accept-edit`.
    accepted_edits: list[str] = []
    #: The value of `--figures`.
    figures: list[str] = []
    #: Whether runs have equal passes over their own data, and not equal steps.
    equal_passes: bool = False
    #: Warnings for the reader.
    notes: list[str] = []
    #: Median power in µV²/Hz by stage, and under `hz` the frequencies.
    spectra: dict[str, list[float]] = {}

    @property
    def staging_metric(self) -> str:
        """The metric that sleep staging is scored by: the study's own, unless that is a target's."""
        return "macro_f1" if is_target_metric(self.metric) else self.metric

    @property
    def choosing_folds(self) -> int:
        """The number of folds that must each choose a setting for themselves."""
        return 1 if self.folds_share_validation else self.folds

    def changes_from_paper(self, method: str) -> dict[str, Any]:
        """Returns the parameters in which a method's base setting differs from its paper's."""
        paper = self.paper_params[method] | self.recipe_params.get(method, {})
        return {name: value for name, value in self.base_params[method].items() if value != paper[name]}
