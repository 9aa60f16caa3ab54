"""Rebuilds a study's report from its stored results, without training. Of several studies, sets them side by side."""

import sys

import study
from study.common.command import Parser, run_command


def _report(folders: list[str], out: str | None) -> None:
    """Closes the MLflow runs that killed drivers left open, builds the report, and prints its path."""
    from study.common.locations import Location
    from study.tracking.orphans import close_orphaned_runs

    for folder in map(Location.of, folders):
        if folder.exists():
            close_orphaned_runs(folder)
    print(f"Report: {study.build_report(*folders, out=out)}")


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep report` with these arguments, and returns its exit status."""
    parser = Parser("report", __doc__)
    parser.add_argument("study", nargs="+", metavar="STUDY_DIR", help="WORKSPACE/NAME, finished or not")
    parser.add_argument("--out", metavar="DIR", help="for several studies (default: WORKSPACE/_comparisons/…)")
    options = parser.parse_args(argv)
    return run_command(lambda: _report(options.study, options.out))


if __name__ == "__main__":
    sys.exit(main())
