"""Defines what the reader of a hypnogram format is given, and what it must provide."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from xml.etree.ElementTree import Element

from defusedxml import ElementTree

from study.common.stages import RK_CODES, UNSCORED, StageCodes
from study.common.text import decode_text, read_small_file
from study.ingest.hypnograms.hypnogram import Hypnogram, ReadContext
from study.ingest.recordings.recording import wrap_reader_errors

#: What the numbers mean in Sleep-EDF's `.hyp` files and in Stanford's `.STA` files.
HYP_AND_STA_CODES: StageCodes = {**RK_CODES, 6: UNSCORED, 7: UNSCORED, 9: UNSCORED}


@dataclass
class HypnogramFile:
    """A file that may hold a hypnogram. Its content is read once, when a format first asks for it."""

    path: Path

    @property
    def suffix(self) -> str:
        """The file's extension, in lower case."""
        return self.path.suffix.lower()

    @cached_property
    def data(self) -> bytes:
        """The file's bytes."""
        return read_small_file(self.path)

    @cached_property
    def text(self) -> str:
        """The file's content as text, from its first character that is not blank."""
        return decode_text(self.data).lstrip()

    @cached_property
    def xml(self) -> Element | None:
        """The root element without namespaces, or None if the file does not begin as XML does."""
        if not self.text.startswith("<"):
            return None
        with wrap_reader_errors("XML"):
            root = ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", self.text, flags=re.DOTALL))
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        return root

    def has_element(self, path: str) -> bool:
        """Returns whether the file is XML, with an element at any depth that matches a path such as `Event/Type`."""
        return self.xml is not None and self.xml.find(f".//{path}") is not None

    def elements(self, path: str) -> list[Element]:
        """Returns the XML elements at any depth that match a path."""
        return [] if self.xml is None else self.xml.findall(f".//{path}")


@dataclass(frozen=True)
class Format:
    """A format of hypnograms.

    Attributes:
        suffixes: The extensions of its files, by which they are found beside the recordings.
        recognises: Returns whether a file is in this format.
        read: Returns such a file's hypnogram. It raises StudyError rather than guess.
    """

    suffixes: tuple[str, ...]
    recognises: Callable[[HypnogramFile], bool]
    read: Callable[[HypnogramFile, ReadContext], Hypnogram]
