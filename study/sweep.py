"""Runs a study: trains the methods, scores them on people they have not seen, and writes a report.

Run the same command again to resume it, or with more --trials or --seeds to extend it.
"""

import argparse
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import study
from methods.registry import METHODS
from study.common.command import Parser, run_command
from study.plans.registry import PLANS


class _KeyValueAction(argparse.Action):
    """Collects a flag's KEY=VALUE arguments in a dict. `--groups` takes several at once, with commas."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: str | None = None) -> None:
        pairs = getattr(namespace, self.dest) or {}
        for item in values.split(",") if self.dest == "groups" else [values]:
            key, equals, value = (part.strip() for part in item.partition("="))
            if not key or not (equals or self.dest == "vary"):
                parser.error(f"{option} {item}: give KEY=VALUE")
            if key in pairs:
                parser.error(f"{option} gives {key} twice")
            pairs[key] = value if equals else None
        setattr(namespace, self.dest, pairs)


def _add_everyday_flags(add: Callable[..., object]) -> None:
    """Adds the flags that most studies need."""
    add("methods", nargs="*", metavar="METHOD", help="one or more of the names below, or my_pkg.mod:MyMethod")
    add("--data", help="shards from `prepare`, or a folder of recordings (default: $STUDY_DATA, else simulated data)")
    questions = " ".join(f"{plan}: {question}" for plan, (_, question) in PLANS.items())
    add("--plan", choices=list(PLANS), metavar="PLAN", help=f"the question to answer. {questions}")
    add("--name", help="the name of the study's folder (default: made from its settings)")
    add("--from", dest="from_study", metavar="STUDY", help="take a finished study's data, chosen settings and networks")
    add("--steps", type=int, metavar="N", help="how long to train (default: as long as the paper, which needs a GPU)")
    add(
        "--seeds", type=int, metavar="N", help="repeats of each setting with other random numbers (default: 3; demo: 5)"
    )
    add(
        "--trials",
        type=int,
        metavar="N",
        help="settings that a search tries for each method (default: 30; simulated data: 8)",
    )
    add("--set", action=_KeyValueAction, metavar="KEY=VALUE", help="fix a parameter; METHOD.KEY fixes one method's")
    add("--vary", action=_KeyValueAction, metavar="KEY=a,b,c", help="try these values, or the range low:high[:log]")
    add("--dry-run", action="store_true", help="only print what would run, and about how long it would take")


def _add_answer_flags(add: Callable[..., object]) -> None:
    """Adds the flags on who is scored, by what, and how sure the answer must be."""
    add("--folds", metavar="K|loso", help="cross-validate, to test everyone; loso leaves one person out at a time")
    add("--until-decided", type=int, metavar="MAX_SEEDS", help="add seeds while they can settle an undecided question")
    add("--tune", action=_KeyValueAction, metavar="KEY=a,b,c", help="use the best of these values at every setting")
    add("--groups", action=_KeyValueAction, metavar="train=F,validation=F,test=F", help="each group's share of people")
    add("--split", metavar="FILE", help="a JSON file that lists the people in pretext, train, validation and test")
    add(
        "--metric",
        help="the score: macro_f1 (default), accuracy, balanced_accuracy, kappa, f1_w to f1_rem, or a target's",
    )
    add("--negligible", type=float, metavar="D", help="a difference below this is too small to matter (default: 0.01)")


def _add_data_flags(add: Callable[..., object]) -> None:
    """Adds the flags for targets and further cohorts."""
    add("--target", action="append", metavar="COLUMN", help="also predict this for each person, such as a diagnosis")
    add("--people", metavar="FILE", help="the table that has those columns (default: the cohort's subject sheet)")
    add("--test-data", action="append", metavar="OTHER", help="also score on this cohort, without fitting to it")
    add("--pretext-data", action="append", metavar="DATA", help="pretrain on this cohort, instead of on --data")
    add("--distinct-people", action="store_true", default=None, help="the same name in two cohorts is two people")
    add("--subjects", type=int, metavar="N", help="take only the first N people of --data")


def _add_other_flags(add: Callable[..., object]) -> None:
    """Adds the flags that few studies need."""
    add("--config", metavar="FILE", help="settings in a YAML file, or the name of a paper's recipe; flags override it")
    add("--workspace", help="the folder that holds the studies, or s3:// or gs:// (default: $STUDY_WORKSPACE, or runs)")
    add("--passes", type=float, metavar="N", help="train N times over each run's own data, in place of --steps")
    add("--seed", type=int, metavar="N", help="the random seed of the split, the search and the first run (default: 0)")
    add("--figures", metavar="A,B", help="more figures: any of stage-map, maps, spread, forming, scratch, validation")
    add("--sampler", choices=["tpe", "gp", "qmc", "random"], help="how a search chooses settings (default: tpe)")
    add("--pruner", choices=["asha", "median", "none"], help="how it stops trials that are behind (default: median)")
    add("--no-prune", dest="prune", action="store_false", default=None, help="train every trial of a search to the end")
    add("--search-lag", type=int, metavar="N", help="make a search repeatable: it ignores its last N − 1 trials")
    add("--no-reuse", dest="reuse", action="store_false", default=None, help="train anew what other studies have")
    add("--no-training", action="store_true", help="with --from: refuse, if a network would have to be trained")
    add("--in-process", action="store_true", help="start no Ray, so that a debugger, a profiler and tracebacks work")
    add("--accept-edit", action="store_true", help="go on after an edit of the code that changes no result")


def _add_cluster_flags(add: Callable[..., object]) -> None:
    """Adds the flags on GPUs and clusters."""
    add("--parallel", type=int, metavar="N", help="the most networks to train at a time; a cloud grows no further")
    add("--gpus-per-worker", type=float, metavar="G", help="0 to 1 (default: as much of a GPU as the method needs)")
    add("--workers", type=int, metavar="N", help="the processes that train each network together (default: 1)")
    add("--wait", type=float, metavar="MINUTES", help="how long to wait for a cluster's machines (default: 30)")
    add("--precision", choices=["auto", "float32", "bfloat16"], help="the number format in training (default: auto)")
    add(
        "--no-sync-batch-norm",
        dest="sync_batch_norm",
        action="store_false",
        default=None,
        help="with --workers on GPUs, each normalises its own part of the batch; faster, but with other results",
    )
    add("--ray-train", action="store_true", default=None, help="use Ray Train even for short trainings on one worker")
    add("--compile", action="store_true", default=None, help="train with torch.compile, if that is right and faster")


def _parser() -> Parser:
    """Returns the parser of this command's flags."""
    epilog = (
        "--set, --vary, --tune, --target, --test-data and --pretext-data can be repeated. "
        f"`sleepsweep sweep METHOD --help` lists a method's parameters. The methods are {', '.join(METHODS)}."
    )
    example = "contrawr simclr --data shards --plan grid --steps 600"
    parser = Parser("sweep", __doc__, example, "METHOD [METHOD …] [flags]", epilog)
    _add_everyday_flags(parser.add_argument_group("everyday").add_argument)
    _add_answer_flags(parser.add_argument_group("for a surer answer").add_argument)
    _add_data_flags(parser.add_argument_group("diagnoses and other cohorts").add_argument)
    _add_other_flags(parser.add_argument_group("less often").add_argument)
    _add_cluster_flags(parser.add_argument_group("GPUs and clusters").add_argument)
    return parser


def _parameter_rows(params: Any, names: Iterable[str]) -> list[list[str]]:
    """Returns the name, default, search range and description of each of these fields of a class of parameters."""
    from methods.params import Explore, find_marker

    rows = []
    for name in names:
        field = params.model_fields[name]
        bounds = find_marker(params, name, Explore)
        search_range = f"{bounds.low:g}:{bounds.high:g}{':log' if bounds.log else ''}" if bounds else ""
        rows.append([name, "" if field.default is None else str(field.default), search_range, field.description or ""])
    return rows


def _print_parameters(method_names: list[str], own_probes: list[str]) -> None:
    """Prints a table of each method's parameters, and one of those of the probes, with the user's own among them."""
    from methods.registry import method_class
    from study.common.terminal import print_line, print_table
    from study.probes.registry import PROBES, own_param_names, probe_class

    header = ["name", "default", "range in a search", "meaning"]
    for method in method_names:
        params = method_class(method).Params
        print_line(f"Parameters of {method}", "bold")
        print_table(header, _parameter_rows(params, params().model_dump()))
    rows = []
    for probe in [*PROBES, *own_probes]:
        with suppress(ValueError):  # the sweep itself says why a probe cannot be loaded
            rows += [[probe, *row] for row in _parameter_rows(probe_class(probe).Params, own_param_names(probe))]
    print_line("Parameters of the probes, of which --set probe=NAME chooses one", "bold")
    print_table(["probe", *header], rows)


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep sweep` with these arguments, and returns its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    method_names = [word for word in argv if word in METHODS]
    if method_names and {"-h", "--help"} & set(argv):
        given = [word.rpartition("probe=")[2] for word in argv if "probe=" in word]
        _print_parameters(method_names, [probe for names in given for probe in names.split(",") if ":" in probe])
    options = vars(_parser().parse_intermixed_args(argv))
    return run_command(lambda: study.run_sweep(**options))


if __name__ == "__main__":
    sys.exit(main())
