"""Writes a study's best encoder on validation as a file that runs without sleepsweep."""

import sys

import study
from study.common.command import Parser, run_command


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep export` with these arguments, and returns its exit status."""
    parser = Parser("export", __doc__)
    add = parser.add_argument
    add("study", metavar="STUDY_DIR")
    add("--out", required=True, metavar="FILE", help="ending in .pt2 for torch.export, or in .onnx")
    add("--stager", action="store_true", help="include the probe: a night's epochs in, each stage's probability out")
    add("--method", metavar="NAME", help="use this method's best run instead")
    add("--run-id", help="use this run of results.csv instead")
    options = vars(parser.parse_args(argv))
    return run_command(lambda: study.export_model(**options))


if __name__ == "__main__":
    sys.exit(main())
