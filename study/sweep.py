"""Runs a study: trains and probes the methods as the plan asks, and writes a report.

Run the same command again to resume it, or with more --trials or --seeds to extend it.
"""

import argparse
import sys
from typing import Any

import study
from methods.registry import METHODS
from study.common.command import Parser, run_command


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


def _parser() -> Parser:
    """Returns the parser of this command's flags."""
    parser = Parser("sweep", __doc__, f"Methods: {', '.join(METHODS)}. `sweep METHOD --help` lists its parameters.")
    parser.add_argument("methods", nargs="*", metavar="METHOD", help="a name below, or my_pkg.mod:MyMethod")
    add = parser.add_argument_group("what to run").add_argument
    add(
        "--plan",
        choices=["search", "grid", "sensitivity", "scale", "scaling-law", "labels", "ablation"],
        help="default: search",
    )
    add("--trials", type=int, metavar="N", help="for each method of a search (default: 30; simulated, 8)")
    add(
        "--seeds",
        type=int,
        metavar="N",
        help="repeats of each setting, or of a search's winner (default: 3; the demo's, 5)",
    )
    add(
        "--until-decided", type=int, metavar="MAX_SEEDS", help="add seeds where a question is open, while they can help"
    )
    add("--steps", type=int, metavar="N", help="optimiser steps a run (default: the paper's passes)")
    add("--passes", type=float, metavar="N", help="passes over each run's own data, in place of --steps")
    add(
        "--set",
        action=_KeyValueAction,
        metavar="KEY=VALUE",
        help="fix a parameter, or METHOD.KEY for one method; repeatable",
    )
    add("--vary", action=_KeyValueAction, metavar="KEY=a,b,c|low:high[:log]", help="vary a parameter; repeatable")
    add("--tune", action=_KeyValueAction, metavar="KEY=a,b,c", help="choose it anew at every setting, on validation")
    add("--sampler", choices=["tpe", "gp", "qmc", "random"], help="how a search chooses settings (default: tpe)")
    add("--pruner", choices=["asha", "median", "none"], help="how it stops trials that are behind (default: median)")
    add("--search-lag", type=int, metavar="N", help="learn only from trials N or more earlier, to repeat exactly")
    add("--no-prune", dest="prune", action="store_false", default=None, help="train every trial of a search to the end")
    add(
        "--no-reuse",
        dest="reuse",
        action="store_false",
        default=None,
        help="reuse no network and no control's features",
    )
    add("--accept-edit", action="store_true", help="go on with a study after an edit that changes none of its results")
    add(
        "--metric",
        help="what is optimised: macro_f1 (default), accuracy, balanced_accuracy, kappa, COLUMN_auroc or COLUMN_mae",
    )
    add("--negligible", type=float, metavar="D", help="a difference shown to be smaller is none (default: 0.01)")
    add("--figures", metavar="A,B", help="more to draw: stage-map, maps, spread, forming, scratch")
    add("--seed", type=int, metavar="N", help="of the split, the search and the first run (default: 0)")
    add("--config", metavar="FILE", help="settings in YAML, or a recipe's name; flags override it")
    add("--dry-run", action="store_true", help="print the runs, their resources and about how long they take")
    add = parser.add_argument_group("data").add_argument
    add("--data", help="shards, a folder of recordings or a card's name (default: $STUDY_DATA, else demo)")
    add("--subjects", type=int, metavar="N", help="prepare only the first N people of --data")
    add("--pretext-data", action="append", metavar="DATA", help="another cohort to pretrain on; repeatable")
    add("--test-data", action="append", metavar="OTHER", help="another cohort to score on, and no more; repeatable")
    add(
        "--distinct-people",
        action="store_true",
        default=None,
        help="the same name in two cohorts is not the same person",
    )
    add(
        "--target", action="append", metavar="COLUMN", help="a class or a number to predict for each person; repeatable"
    )
    add("--people", metavar="FILE", help="the table that has the targets (default: the cohort's subject sheet)")
    add("--split", metavar="FILE", help="lists of people: pretext, train, validation, test")
    add("--groups", action=_KeyValueAction, metavar="train=F,validation=F,test=F", help="shares of the people")
    add("--folds", metavar="K|loso", help="cross-validate by person")
    add = parser.add_argument_group("where").add_argument
    add("--workspace", help="a path, s3:// or gs:// (default: $STUDY_WORKSPACE, else ./runs)")
    add("--name", help="of the study's folder (default: from its settings)")
    add("--workers", type=int, metavar="N", help="train each model on N workers (default: 1)")
    add(
        "--gpus-per-worker",
        type=float,
        metavar="G",
        help="0 to 1 (default: as much of a GPU as the method needs, if any)",
    )
    add("--parallel", type=int, metavar="N", help="most trials at a time, and so the limit of autoscaling")
    add("--wait", type=float, metavar="MINUTES", help="how long to wait for nodes while nothing runs (default: 30)")
    add("--precision", choices=["auto", "float32", "bfloat16"], help="of the encoder in training (default: auto)")
    add(
        "--no-sync-batch-norm",
        dest="sync_batch_norm",
        action="store_false",
        default=None,
        help="with --workers on GPUs: each normalises its own part of the batch; faster, with other results",
    )
    add("--ray-train", action="store_true", default=None, help="use Ray Train for one worker too")
    return parser


def _print_parameters(method_names: list[str]) -> None:
    """Prints a table of each method's parameters, with their defaults, search ranges and descriptions."""
    from methods.params import Explore, find_marker
    from methods.registry import method_class
    from study.common.terminal import print_line, print_table

    for method in method_names:
        params = method_class(method).Params
        rows = []
        for name, default in params().model_dump().items():
            bounds = find_marker(params, name, Explore)
            search_range = ""
            if bounds:
                search_range = f"{bounds.low:g}:{bounds.high:g}{':log' if bounds.log else ''}"
            description = params.model_fields[name].description or ""
            rows.append([name, "" if default is None else str(default), search_range, description])
        print_line(f"Parameters of {method}", "bold")
        print_table(["", "default", "range", ""], rows)


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep sweep` with these arguments, and returns its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    method_names = [word for word in argv if word in METHODS]
    if method_names and {"-h", "--help"} & set(argv):
        _print_parameters(method_names)
    options = vars(_parser().parse_intermixed_args(argv))
    return run_command(lambda: study.run_sweep(**options))


if __name__ == "__main__":
    sys.exit(main())
