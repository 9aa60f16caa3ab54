"""Stages a night, or a folder of them, with a study's best model on validation. Needs no Ray."""

import sys

import study
from study.common.command import Parser, run_command


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep predict` with these arguments, and returns its exit status."""
    parser = Parser("predict", __doc__)
    add = parser.add_argument
    add("study", metavar="STUDY_DIR")
    add("recording", metavar="NIGHT.edf|DIR", help="in any format that `prepare` reads")
    add("--out", required=True, metavar="FILE.csv|DIR", help="a hypnogram is drawn beside each table")
    add("--annotations", action="store_true", help="also write the stages as EDF+, in FILE-predicted.edf")
    add("--embeddings", metavar="FILE.npy", help="also write the features, a row an epoch")
    add("--method", metavar="NAME", help="use this method's best run instead")
    add("--run-id", help="use this run of results.csv instead")
    add("--channels", metavar="A,B", help="this night's names for the model's channels, in their order")
    add("--unit", help="uV, mV or V, for channels whose own unit is missing or plainly wrong")
    options = vars(parser.parse_args(argv))
    return run_command(lambda: study.predict_night(**options))


if __name__ == "__main__":
    sys.exit(main())
