"""Stages a night, or a folder of nights, with the model that did best on a study's validation people."""

import sys

import study
from study.common.command import Parser, run_command


def _parser() -> Parser:
    """Returns the parser of this command's flags."""
    parser = Parser("predict", __doc__, "runs/NAME night.edf --out night.csv", "STUDY_DIR NIGHT --out FILE [flags]")
    add = parser.add_argument
    add("study", metavar="STUDY_DIR", help="the study's folder, such as runs/NAME")
    add("recording", metavar="NIGHT", help="a recording in any format that `prepare` reads, or a folder of them")
    add("--out", required=True, metavar="FILE.csv|DIR", help="where the stages go; a hypnogram is drawn beside them")
    add("--annotations", action="store_true", help="also write the stages as EDF+, in FILE-predicted.edf")
    add("--embeddings", metavar="FILE.npy", help="also write each epoch's embedding")
    add("--method", metavar="NAME", help="use this method's best run, instead of the study's")
    add("--run-id", help="use the run that has this run_id in results.csv")
    add("--channels", metavar="A,B", help="this night's names for the model's channels, in their order")
    add("--unit", help="uV, mV or V, for channels whose own unit is missing or plainly wrong")
    return parser


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep predict` with these arguments, and returns its exit status."""
    options = vars(_parser().parse_args(argv))
    return run_command(lambda: study.predict_night(**options))


if __name__ == "__main__":
    sys.exit(main())
