"""Writes each epoch's embedding, which is the list of numbers by which a study's best network describes it.

It uses all the CPUs or GPUs. Run the same command again to go on after an interruption.
"""

import sys

import study
from study.common.command import Parser, run_command


def _parser() -> Parser:
    """Returns the parser of this command's flags."""
    parser = Parser("embed", __doc__, "runs/NAME shards --out embeddings", "STUDY_DIR DATA --out DIR [flags]")
    add = parser.add_argument
    add("study", metavar="STUDY_DIR", help="the study's folder, such as runs/NAME")
    add("data", metavar="DATA", help="shards from `prepare`, or a folder of recordings")
    add("--out", required=True, metavar="DIR", help="gets a Parquet file for each recording; may be s3:// or gs://")
    add("--method", metavar="NAME", help="use this method's best run, instead of the study's")
    add("--run-id", help="use the run that has this run_id in results.csv")
    add("--parallel", type=int, metavar="N", help="the most processes at a time (default: all that there is room for)")
    return parser


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep embed` with these arguments, and returns its exit status."""
    options = vars(_parser().parse_args(argv))
    return run_command(lambda: study.embed_cohort(**options))


if __name__ == "__main__":
    sys.exit(main())
