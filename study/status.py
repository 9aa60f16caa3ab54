"""Lists the studies in a workspace, or shows how far one is. It works while the study runs."""

import sys

from study.common.command import Parser, run_command


def _parser() -> Parser:
    """Returns the parser of this command's flags."""
    parser = Parser("status", __doc__, "NAME", "[NAME] [--workspace DIR]")
    parser.add_argument("name", nargs="?", metavar="NAME", help="a study's name or folder (default: list them all)")
    parser.add_argument(
        "--workspace", help="the folder that holds the studies (default: $STUDY_WORKSPACE, else ./runs)"
    )
    return parser


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep status` with these arguments, and returns its exit status."""
    options = _parser().parse_args(argv)

    def show() -> None:
        from study.record.status import print_studies, print_study
        from study.record.workspaces import find_folder, workspaces

        if options.name:
            print_study(find_folder(options.name, options.workspace))
        else:
            print_studies(workspaces(options.workspace))

    return run_command(show)


if __name__ == "__main__":
    sys.exit(main())
