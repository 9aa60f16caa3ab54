"""Finds the networks that a study can take from the one that `--from` names, on whatever hardware they trained."""

from collections import Counter

from reports.page.phrases import count_noun
from reports.runs import Run, RunSpec
from study.common.errors import StudyError, join_names
from study.common.locations import Location
from study.common.terminal import print_line
from study.identity.code_changes import changes_since
from study.plans.plan import Plan
from study.plans.space import ParameterSpace
from study.probes.registry import without_probe_params
from study.record.checkpoints import load_checkpoint, save_checkpoint
from study.record.folder import StudyFolder


class SourceNetworks:
    """The trained networks of a plan's source study, as far as that plan needs them.

    Attributes:
        found: By network key, the source's run that trained it.
        missing: By network key, why the source cannot give it, in words that follow `as`.
    """

    def __init__(self, plan: Plan, accept_edit: bool = False) -> None:
        self.plan = plan
        self.found: dict[str, Run] = {}
        wanted = {spec.network_key: spec for spec in plan.initial_runs if spec.budget}
        self.missing = dict.fromkeys(wanted, "its folder is gone" if plan.config.source else "no --from is given")
        self.source = StudyFolder(Location.of(plan.config.source.folder)) if plan.config.source else None
        if not plan.config.reuse:
            self.missing = dict.fromkeys(wanted, "--no-reuse is given")
        elif self.source and self.source.exists():
            self._metadata = self.source.read_metadata()
            self._splits = self.source.read_splits()
            self._runs = [run for run in self.source.read_runs() if run.budget and run.trial is None]
            self._by_key = {run.network_key: run for run in self._runs}
            self._code_changes = changes_since(self._metadata, plan.data.signal, accept_edit)
            reasons = {key: self._why_not(spec, self.source) for key, spec in wanted.items()}
            self.missing = {key: reason for key, reason in reasons.items() if reason}
            self.found = {key: self._by_key[key] for key in wanted if key not in self.missing}

    def _saw_same_data(self, spec: RunSpec, run: Run) -> bool:
        """Returns whether a run with this one's key trained on the same signals and labels, from the same weights."""
        data = self.plan.data
        space = next((one for one in self.plan.spaces if one.name == spec.method), None)
        before, now = (fingerprint.split("+") for fingerprint in (self._metadata.fingerprint, data.fingerprint))
        weights = data.initial_weights.get(spec.params["init"])
        origin = self._metadata.initial_weights.get(spec.params["init"])
        if (weights and weights.origin.digest) != (origin and origin.digest):
            return False
        if space and self._only_pretrains(space, spec):
            return (before[1:] or before) == (now[1:] or now)
        return before == now and self._splits[run.fold] == data.splits[spec.fold].model_dump()

    def _only_pretrains(self, space: ParameterSpace, spec: RunSpec) -> bool:
        """Returns whether a run's network sees the pretext group alone."""
        stops_early = self.plan.factory.instance_info(space, spec.params).stops_early
        return not (space.method.supervised or space.method.fit_epochs or stops_early)

    def _why_not(self, spec: RunSpec, source: StudyFolder) -> str:
        """Returns why the source cannot give a run's network, or nothing if it can."""
        run = self._by_key.get(spec.network_key)
        if run is None:
            params = without_probe_params(spec.params)
            alike = [
                other.seed
                for other in self._runs
                if other.method == spec.method and without_probe_params(other.params).items() <= params.items()
            ]
            if not alike:
                return "it has no such setting"
            return "it trained on other people" if spec.seed in alike else "it has no such seed"
        if not self._saw_same_data(spec, run):
            return "it trained on other data"
        if spec.pauses_for_figures:
            return "--figures needs to watch them train"
        if not source.checkpoint_file(run).exists():
            return "they failed there" if run.status == "failed" else "its folder lacks their checkpoints"
        return self._code_changes.get(spec.network_method, "")

    def _describe_missing(self, keys: set[str]) -> str:
        """Returns how many of these networks are missing for each reason."""
        counts = Counter(reason for key, reason in self.missing.items() if key in keys)
        return "; ".join(f"{count}, as {reason}" for reason, count in counts.items())

    def print_reuse(self) -> None:
        """Prints how many of the plan's networks the source has, and why not the others."""
        if self.source and (self.found or self.missing):
            needed = count_noun(len(self.found) + len(self.missing), "network")
            lacking = f" It lacks {self._describe_missing(set(self.missing))}." if self.missing else ""
            print_line(f"{self.source.root.name} gives {len(self.found)} of the {needed}.{lacking}")

    def refuse_training(self, study: StudyFolder) -> None:
        """Raises StudyError if the study would have to train any network."""
        if self.plan.is_search or self.plan.config.until_decided:
            raise StudyError("--no-training goes neither with a search nor with --until-decided. Give --from STUDY.")
        ended = {run.network_key for run in study.read_runs() if run.status == "finished"}
        lacking = [spec for spec in self.plan.initial_runs if spec.network_key in self.missing.keys() - ended]
        if lacking:
            labels = join_names(dict.fromkeys(spec.label for spec in lacking), 3)
            reasons = self._describe_missing({spec.network_key for spec in lacking})
            raise StudyError(f"--no-training, but {labels} would have to be trained. The source lacks {reasons}.")

    def copy_into(self, study: StudyFolder) -> None:
        """Gives a study its own checkpoint of each network that was found, unless it has one."""
        for run in self.found.values():
            if self.source and not study.checkpoint_file(run).exists():
                checkpoint = load_checkpoint(self.source.checkpoint_file(run))
                origin = {"reused_from": run.reused_from or self.source.root.name}
                checkpoint["history"] |= origin | {"device": run.device or None, "precision": run.precision or None}
                save_checkpoint(study.checkpoint_file(run), checkpoint)
