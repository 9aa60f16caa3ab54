"""Writes an embedding for every epoch of a cohort as Parquet, on all the CPUs or GPUs that Ray has.

Run the same command again to go on after an interruption.
"""

import sys

import study
from study.common.command import Parser, run_command


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep embed` with these arguments, and returns its exit status."""
    parser = Parser("embed", __doc__)
    add = parser.add_argument
    add("study", metavar="STUDY_DIR", help="its best network on validation is used")
    add("data", metavar="DATA", help="shards, or a folder of recordings")
    add("--out", required=True, metavar="DIR", help="a path, s3:// or gs://; it gets a file for each recording")
    add("--method", metavar="NAME", help="use this method's best run instead")
    add("--run-id", help="use this run of results.csv instead")
    add("--parallel", type=int, metavar="N", help="most workers at a time (default: all that the cluster has room for)")
    options = vars(parser.parse_args(argv))
    return run_command(lambda: study.embed_cohort(**options))


if __name__ == "__main__":
    sys.exit(main())
