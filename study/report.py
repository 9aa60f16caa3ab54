"""Rebuilds a study's report from its stored results, without training. Given several studies, it compares them."""

import sys

import study
from study.common.command import Parser, run_command


def _report(folders: list[str], out: str | None, metric: str | None) -> None:
    """Closes the MLflow runs that killed drivers left open, builds the report, and prints its path."""
    from study.common.locations import Location
    from study.tracking.orphans import close_orphaned_runs

    for folder in map(Location.of, folders):
        if folder.exists():
            close_orphaned_runs(folder)
    print(f"Report: {study.build_report(*folders, out=out, metric=metric)}")


def _parser() -> Parser:
    """Returns the parser of this command's flags."""
    parser = Parser("report", __doc__, "runs/NAME", "STUDY_DIR [STUDY_DIR …] [flags]")
    add = parser.add_argument
    add("study", nargs="+", metavar="STUDY_DIR", help="a study's folder, whether the study has finished or not")
    add("--metric", help="report by another of the study's scores, such as kappa; that needs no shards")
    add("--out", metavar="DIR", help="where a comparison goes (default: _comparisons, beside the first study)")
    return parser


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep report` with these arguments, and returns its exit status."""
    options = _parser().parse_args(argv)
    return run_command(lambda: _report(options.study, options.out, options.metric))


if __name__ == "__main__":
    sys.exit(main())
