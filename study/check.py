"""Tells whether a study will run here: on this machine, or on the cluster that this is submitted to."""

import sys

from study.common.command import Parser, run


def main(argv: list[str] | None = None) -> int:
    parser = Parser("check", __doc__)
    add = parser.add_argument
    add("--workspace", help="a path, s3:// or gs:// (default: $STUDY_WORKSPACE, else ./runs)")
    add("--data", help="shards or a folder of recordings (default: $STUDY_DATA, else demo)")
    add("--workers", type=int, metavar="N", help="that a trial will have (default: 1)")
    add("--gpus-per-worker", type=float, metavar="G", help="0 to 1 (default: 1 if the cluster has or can add GPUs)")
    add("--wait", type=float, metavar="MINUTES", help="how long to wait for nodes (default: 30)")
    options = vars(parser.parse_args(argv))

    def check() -> None:
        from study.engine.checkup import check_setup

        check_setup(**options)

    return run(check)


if __name__ == "__main__":
    sys.exit(main())
