"""Writes the manual's reference pages from the code. A test fails if they are out of date.

python -m docs.make_reference
"""

import importlib
import inspect
import re
from pathlib import Path

import study
from methods.params import Explore, ProbeParams, TrainingParams, find_marker
from methods.registry import METHODS, method_class
from reports.page.references import CITATIONS, works_cited_in
from reports.page.terms import TERMS
from study.__main__ import COMMANDS
from study.probes.registry import PROBES, own_param_names, probe_class

FOLDER = Path(__file__).parent / "reference"
HEADER = "<!-- Written by `python -m docs.make_reference`. Edit the code, and run that again. -->\n\n"
#: Terms of the manual that reports do not use.
MANUAL_TERMS = {
    "study": "all the runs that answer one question, with their report, in one folder",
    "plan": "the kind of question that a study asks, such as which parameters matter",
    "method": "a way to train a network, such as ContraWR",
    "parameter": "a number or a choice that a method has, such as its learning rate",
    "cohort": "a set of people's recordings",
    "hypnogram": "the sleep stage of each epoch of a recording, as someone scored it",
    "shards": "the files of epochs that `prepare` makes from recordings, and that studies read",
    "workspace": "the folder that holds your studies, by default `runs`",
    "split": "the division of people into the pretext, train, validation and test groups",
    "pretext group": "the people whose recordings are pretrained on, without their labels",
    "train group": "the people whose labels fit the probe",
    "arm": "all the runs of one setting, over its seeds and folds",
    "target": "a class or a number that each person has, such as a diagnosis or age",
    "card": "a YAML file that describes a cohort's files",
    "recipe": "the settings that repeat a table or a figure of a paper",
    "checkpoint": "a file with a network's weights, from which its training can go on",
    "Ray": "the library that spreads runs over cores, GPUs and machines. On one machine it starts by itself",
    "node": "one machine of a cluster",
    "head": "the node that coordinates a Ray cluster",
    "driver": "the process of a `sweep` command, which hands out runs and stores their results",
    "Optuna": "the library that chooses a search's next setting",
}


COMMAND_OF = {
    "prepare_cohort": "prepare",
    "build_report": "report",
    "embed_cohort": "embed",
    "predict_night": "predict",
    "export_model": "export",
}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines)


def flag_name(action):
    value = action.metavar or (",".join(action.choices) if action.choices else action.dest.upper())
    if not action.option_strings:
        return value
    return action.option_strings[0] if action.nargs == 0 else f"{action.option_strings[0]} {value}"


def commands_page():
    parts = [
        "# Commands\n",
        "Each runs as `sleepsweep NAME`, or as `python -m study.NAME`. `--help` prints its part of this page.\n",
    ]
    for name in COMMANDS:
        parser = importlib.import_module(f"study.{name}")._parser()
        parts += [f"## {name}\n", f"{parser.about}\n", f"```sh\n{parser.example}\n```\n"]
        rows_by_title = {}
        for group in parser._action_groups:
            title = "flag" if group in parser._action_groups[:2] else group.title
            for action in group._group_actions:
                if action.dest != "help":
                    meaning = re.sub(r"--[a-z-]+[a-z]|\$\w+|\S+://\S*[^\s,;)]|\S+://", r"`\g<0>`", action.help)
                    if action.dest == "plan":
                        meaning = "[the question to answer](../studies.md#plans)"
                    rows_by_title.setdefault(title, []).append([f"`{flag_name(action)}`", meaning])
        parts += [table([title[0].upper() + title[1:], "Meaning"], rows) for title, rows in rows_by_title.items()]
    return "\n".join(parts)


def search_range(params, name):
    bounds = find_marker(params, name, Explore)
    return f"{bounds.low:g}:{bounds.high:g}" if bounds else ""


def meaning(params, name):
    return re.sub(r"--[a-z-]+[a-z]", r"`\g<0>`", params.model_fields[name].description or "")


def with_default(params, name):
    """Such as `lr=0.001` (0.0001:0.003)."""
    default = params().model_dump()[name]
    tried = search_range(params, name)
    return f"`{name}{'' if default is None else f'={default}'}`" + (f" ({tried})" if tried else "")


def parameter_list(params, names, explained):
    """Lists the parameters, each with its meaning unless that is among the `explained`, to which it is added."""
    new = [name for name in names if (name, meaning(params, name)) not in explained]
    explained.update((name, meaning(params, name)) for name in new)
    lines = [f"- {with_default(params, name)}: {meaning(params, name)}\n" for name in new]
    known = [with_default(params, name) for name in names if name not in new]
    if known:
        lines.append(f"- {', '.join(known)}\n")
    return "".join(lines)


def method_section(name, explained):
    method = method_class(name)
    shared = TrainingParams().model_dump()
    own = [key for key, value in method.Params().model_dump().items() if key not in shared or shared[key] != value]
    about = [f"`{name}`: " + " ".join(inspect.getdoc(method).split())]
    facts = [f"{method.passes} passes" if method.trains() else "", CITATIONS.get(name, "")]
    if any(facts):
        about.append(f"({'; '.join(filter(None, facts))})")
    return [f"## {method.title}\n", " ".join(about) + "\n", parameter_list(method.Params, own, explained)]


def methods_page():
    training = [name for name in TrainingParams.model_fields if name not in ProbeParams.model_fields]
    explained = set()
    parts = [
        "# Methods and their parameters\n",
        "Most of these methods make two *views* of an epoch, by changing it at random in two ways, and train the\n"
        "network to give both a similar embedding. The epoch in question is the *anchor*, and the other epochs\n"
        "that it must differ from are *negatives*. A *target network* is a slowly updated copy of the one in\n"
        "training.\n",
        "Each parameter stands with its default, and with the range that a search tries in brackets. It is explained\n"
        "where it first occurs; `sleepsweep sweep METHOD --help` explains all of one method's. The defaults are the\n"
        "papers', as are the passes over the data, except on simulated data.\n",
        "## Shared parameters\n",
        "Every method has these:\n",
        parameter_list(ProbeParams, ProbeParams.model_fields, explained),
        "Those that train a network have these too. `supervised` and `deepsleepnet` do not pretrain, and so have\n"
        "none that begin with `pretext`. A method's own list shows where its default differs.\n",
        parameter_list(TrainingParams, training, explained),
        "## Parameters of the probes\n",
        "`--set probe=NAME` chooses [the probe](../studies.md#probes-and-metrics).\n",
    ]
    for probe in filter(own_param_names, PROBES):
        parts += [f"`{probe}`:\n", parameter_list(probe_class(probe).Params, own_param_names(probe), explained)]
    parts += [part for name in METHODS for part in method_section(name, explained)]
    works = works_cited_in(" ".join(CITATIONS.values()))
    return "\n".join(filter(None, [*parts, "## Papers\n", "".join(f"- {name}: {work}.\n" for name, work in works)]))


def docstring_as_markdown(text):
    """Turns a Google-style docstring's sections into lists."""
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"^ {4}([*\w]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^(Args|Returns):\n *", r"**\1**\n\n", text, flags=re.MULTILINE)
    return re.sub(r"\n {4}", " ", text).replace("**Args**", "**Arguments**")


def python_page():
    parts = [
        "# Python interface\n",
        "`import sleepsweep` gives these names, and so does `import study`. A `study` is a study's folder.\n"
        "`help()` describes every argument, and [the public interface](../architecture.md) has an example.\n"
        "Each raises `StudyError` for input that it cannot use, with the cause.\n",
    ]
    for name in study.__all__:
        thing = getattr(study, name)
        parts.append(f"## {name}\n")
        if inspect.isfunction(thing):
            parameters = [one.replace(annotation=one.empty) for one in inspect.signature(thing).parameters.values()]
            parts.append(f"```text\nsleepsweep.{name}{inspect.Signature(parameters)}\n```\n")
        text = inspect.getdoc(thing).partition("\n\nRaises:")[0]
        arguments = r"Args:\n(    .*\n)+"
        if name in COMMAND_OF:
            flags = f"Its arguments are [the flags of `{COMMAND_OF[name]}`](commands.md#{COMMAND_OF[name]}).\n"
            text = re.sub(arguments, flags, text)
        parts.append(docstring_as_markdown(text.replace("Args:\n    study: The study's folder.\n\n", "")) + "\n")
    return "\n".join(parts)


def glossary_page():
    terms = {term.name: term.meaning for term in TERMS} | MANUAL_TERMS
    rows = [[f"**{name}**", f"{terms[name]}."] for name in sorted(terms, key=str.lower)]
    return "# Glossary\n\n" + table(["Term", "Meaning"], rows)


def pages():
    made = {
        "commands": commands_page(),
        "methods": methods_page(),
        "python": python_page(),
        "glossary": glossary_page(),
    }
    return {FOLDER / f"{name}.md": HEADER + text for name, text in made.items()}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
