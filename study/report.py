"""Rebuilds a study's report from its stored results, without training."""

import sys

import study
from study.common.command import Parser, run


def _report(folder: str) -> None:
    from study.common.locations import Location
    from study.tracking.orphans import close_orphans

    if Location.of(folder).exists():
        close_orphans(Location.of(folder))
    print(f"Report: {study.build_report(folder)}")


def main(argv: list[str] | None = None) -> int:
    parser = Parser("report", __doc__)
    parser.add_argument("study", metavar="STUDY_DIR", help="WORKSPACE/NAME, finished or not")
    options = parser.parse_args(argv)
    return run(lambda: _report(options.study))


if __name__ == "__main__":
    sys.exit(main())
