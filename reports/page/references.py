"""Lists the works that the report's paragraph of methods may cite."""

import re
from pathlib import Path

import yaml

from reports.page import latex

_BY_METHODS = {
    "contrawr contrawr-plain avg-knn": "Yang et al. 2023",
    "moco": "He et al. 2020",
    "simclr": "Chen et al. 2020",
    "byol": "Grill et al. 2020",
    "simsiam": "Chen and He 2021",
    "muleeg single-view cmc simple-fusion supervised-pretext": "Kumar, Reddy et al. 2022",
    "sleepdpc autoencoder": "Xiao et al. 2021",
    "relative-positioning temporal-shuffling": "Banville et al. 2020; Moutakanni and Bonnet 2021",
    "vicreg": "Bardes, Ponce and LeCun 2022",
    "barlow-twins": "Zbontar et al. 2021",
    "ts-tcc": "Eldele et al. 2021",
    "masked": "after Chien et al. 2022",
    "dino": "Caron et al. 2021",
    "lejepa": "Balestriero and LeCun 2025",
    "cross-modal": "after Thapa et al. 2024",
    "deepsleepnet": "Supratak et al. 2017",
    "hand-features": "after Vallat and Walker 2021",
}
#: By method, the citation of its paper.
CITATIONS = {method: work for methods, work in _BY_METHODS.items() for method in methods.split()}
WORKS: dict[str, dict[str, str]] = yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text("utf-8"))
#: By the field that says where a work appeared, its type in BibTeX.
_ENTRY_TYPES = {"journal": "article", "booktitle": "inproceedings", "howpublished": "misc"}


def _venue_field(name: str) -> str:
    return next(field for field in WORKS[name] if field in _ENTRY_TYPES)


def _bibtex_key(name: str) -> str:
    """Returns a key such as `yang2023`."""
    return f"{name.split()[0].rstrip(',').lower()}{name[-4:]}"


def works_cited_in(text: str) -> list[list[object]]:
    """Returns a table row for each work that the text cites: its citation, and its title and venue."""
    return [[name, f"{work['title']}. {work[_venue_field(name)]}"] for name, work in WORKS.items() if name in text]


def with_latex_citations(text: str) -> str:
    """Returns text as LaTeX, with a `cite` for each known work. Brackets that hold only such works are dropped."""
    text = latex.escape(text)
    for name in WORKS:
        text = text.replace(name, f"\\cite{{{_bibtex_key(name)}}}")
    return re.sub(r" \((\\cite\{[\w,]+\})\)", r"~\1", text.replace(r"}; \cite{", ","))


def bibliography(text: str) -> str:
    """Returns the BibTeX of the works that the text cites."""
    entries = []
    for name in (name for name in WORKS if name in text):
        work = WORKS[name] | {"title": f"{{{WORKS[name]['title']}}}", "year": name[-4:]}
        fields = "".join(f"  {field} = {{{value}}},\n" for field, value in work.items())
        entries.append(f"@{_ENTRY_TYPES[_venue_field(name)]}{{{_bibtex_key(name)},\n{fields}}}\n")
    return "\n".join(entries)
