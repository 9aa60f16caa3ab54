"""Deletes a study and its MLflow runs, after saying what will go and asking. It refuses a study that is running."""

import sys

from study.common.command import Parser, run_command


def _parser() -> Parser:
    """Returns the parser of this command's flags."""
    parser = Parser("remove", __doc__, "NAME", "NAME [flags]")
    parser.add_argument("name", metavar="NAME", help="the study's name or folder")
    parser.add_argument(
        "--workspace", help="the folder that holds the studies (default: $STUDY_WORKSPACE, else ./runs)"
    )
    parser.add_argument("--yes", action="store_true", help="do not ask")
    return parser


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep remove` with these arguments, and returns its exit status."""
    options = _parser().parse_args(argv)

    def remove() -> None:
        from study.record.workspaces import find_folder
        from study.tracking.removal import remove_study

        remove_study(find_folder(options.name, options.workspace), ask=not options.yes)

    return run_command(remove)


if __name__ == "__main__":
    sys.exit(main())
