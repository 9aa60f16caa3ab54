"""Tells whether a study will run here: on this machine, or on the cluster that this is submitted to."""

import sys

from study.common.command import Parser, run_command


def _parser() -> Parser:
    """Returns the parser of this command's flags."""
    parser = Parser("check", __doc__, "--data shards", "[flags]")
    add = parser.add_argument
    add("--data", help="shards or a folder of recordings (default: $STUDY_DATA, else simulated data)")
    add("--workspace", help="the folder that holds the studies (default: $STUDY_WORKSPACE, else ./runs)")
    add("--workers", type=int, metavar="N", help="the processes that will train each network together (default: 1)")
    add("--gpus-per-worker", type=float, metavar="G", help="0 to 1 (default: 1 if the cluster has or can add GPUs)")
    add("--wait", type=float, metavar="MINUTES", help="how long to wait for a cluster's machines (default: 30)")
    return parser


def main(argv: list[str] | None = None) -> int:
    """Runs `sleepsweep check` with these arguments, and returns its exit status."""
    options = vars(_parser().parse_args(argv))

    def check() -> None:
        from study.engine.setup_check import check_setup

        check_setup(**options)

    return run_command(check)


if __name__ == "__main__":
    sys.exit(main())
