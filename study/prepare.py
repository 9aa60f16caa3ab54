"""Turns recordings and their hypnograms into shards: files of 30 s epochs that a study reads quickly."""

import sys

import study
from study.common.command import Parser, run_command


def _parser() -> Parser:
    """Returns the parser of this command's flags."""
    parser = Parser("prepare", __doc__, "recordings --out shards --rate 100", "SOURCE --out DIR [flags]")
    add = parser.add_argument_group("everyday").add_argument
    add(
        "source",
        metavar="SOURCE",
        help="a folder of recordings, a public cohort such as sleep-edf, or --out's older shards",
    )
    add("--out", required=True, metavar="DIR", help="where the shards go: a folder, or an s3:// or gs:// address")
    add("--channels", metavar="A,B", help="the channels to keep (default: the EEG that most recordings have)")
    add("--rate", type=float, metavar="HZ", help="the sampling rate to store (default: that of most recordings)")
    add("--trim-wake", type=float, metavar="MINUTES", help="how much wake to keep before and after sleep; inf is all")
    add("--subjects", type=int, metavar="N", help="take only the first N people")
    add("--only", metavar="FILE", help="take only the people or recordings that this file lists, one on each line")
    add = parser.add_argument_group("if your files are not understood").add_argument
    add("--stage-codes", metavar="0=W,Drowsy=N1,…", help="what a hypnogram's numbers or unusual words mean")
    add("--scored-every", type=float, metavar="SECONDS", help="how long a row lasts, in hypnograms without times")
    add("--subject-pattern", metavar="REGEX", help="finds the person in a file's path, as its first group")
    add("--unit", help="uV, mV or V, for channels whose own unit is missing or plainly wrong")
    add("--card", metavar="NAME|FILE", help="a YAML file that describes the cohort's files, and sets these defaults")
    add("--reader", metavar="my_pkg.mod:read", help="your own function for hypnograms in a format that is not known")
    return parser


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep prepare` with these arguments, and returns its exit status."""
    options = vars(_parser().parse_args(argv))
    return run_command(lambda: study.prepare_cohort(**options))


if __name__ == "__main__":
    sys.exit(main())
