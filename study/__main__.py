"""Runs `sleepsweep NAME` as `python -m study.NAME`."""

import importlib
import sys

COMMANDS = {
    "prepare": "turn recordings into shards, the files that a study reads",
    "sweep": "run a study, and write its report",
    "status": "list the studies, or show how far one is",
    "report": "rebuild a study's report, or compare studies",
    "predict": "stage a night with a study's best model",
    "embed": "write an embedding for every epoch of a cohort",
    "export": "write a study's best network for torch or ONNX",
    "check": "tell whether a study will run here",
    "ui": "browse the runs in MLflow",
    "remove": "delete a study and its MLflow runs",
}


def main(argv: list[str] | None = None) -> int:
    """Runs the command that the first argument names, and returns its exit status."""
    name, *arguments = (sys.argv[1:] if argv is None else argv) or [""]
    if name in COMMANDS:
        sys.path.insert(0, "")  # as `python -m` does, so that a user's own method is found
        return importlib.import_module(f"study.{name}").main(arguments)
    commands = "\n".join(f"  {command:9}{about}" for command, about in COMMANDS.items())
    usage = (
        f"usage: sleepsweep COMMAND [--help]\n\n{commands}\n\nTo try it on simulated data: sleepsweep sweep contrawr"
    )
    if name in ("-h", "--help"):
        print(usage)
        return 0
    print(f"error: {name!r} is not a command.\n{usage}" if name else usage, file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main())
