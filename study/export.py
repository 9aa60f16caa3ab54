"""Writes a study's best network as a file that runs without sleepsweep."""

import sys

import study
from study.common.command import Parser, run_command


def _parser() -> Parser:
    """Returns the parser of this command's flags."""
    parser = Parser("export", __doc__, "runs/NAME --out model.pt2", "STUDY_DIR --out FILE [flags]")
    add = parser.add_argument
    add("study", metavar="STUDY_DIR", help="the study's folder, such as runs/NAME")
    add("--out", required=True, metavar="FILE", help="a name that ends in .pt2 for torch, or in .onnx")
    add("--stager", action="store_true", help="give each stage's probability, instead of the embedding")
    add("--method", metavar="NAME", help="use this method's best run, instead of the study's")
    add("--run-id", help="use the run that has this run_id in results.csv")
    return parser


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep export` with these arguments, and returns its exit status."""
    options = vars(_parser().parse_args(argv))
    return run_command(lambda: study.export_model(**options))


if __name__ == "__main__":
    sys.exit(main())
