"""Turns recordings and their hypnograms into Parquet shards of 30 s epochs."""

import sys

import study
from study.common.command import Parser, run_command


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep prepare` with these arguments, and returns its exit status."""
    parser = Parser("prepare", __doc__)
    add = parser.add_argument
    add("source", metavar="SOURCE", help="a folder of recordings, or a public cohort to download, such as sleep-edf")
    add("--out", required=True, metavar="DIR", help="a path, or an s3:// or gs:// address")
    add("--card", metavar="NAME|FILE", help="a YAML description of the cohort (default: by file names)")
    add("--channels", metavar="A,B", help="default: the card's, else the EEG that most recordings have")
    add("--rate", type=float, metavar="HZ", help="default: the card's, else the recordings'")
    add("--trim-wake", type=float, metavar="MINUTES", help="wake to keep around sleep; inf keeps all")
    add("--stage-codes", metavar="0=W,Drowsy=N1,…", help="what a hypnogram's numbers, or words of its own, mean")
    add("--scored-every", type=float, metavar="SECONDS", help="how long a row lasts, in hypnograms without times")
    add("--reader", metavar="my_pkg.mod:read", help="your own function for hypnograms in a format that is not known")
    add("--subject-pattern", metavar="REGEX", help="its first group, in a file's name or path, is the person")
    add("--unit", help="uV, mV or V, for channels whose own unit is missing or plainly wrong")
    add("--subjects", type=int, metavar="N", help="only the first N people")
    add("--only", metavar="FILE", help="only the people or recordings that this lists, a name a line")
    options = vars(parser.parse_args(argv))
    return run_command(lambda: study.prepare_cohort(**options))


if __name__ == "__main__":
    sys.exit(main())
