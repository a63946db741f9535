"""A workbook as a zip of XML parts that link to each other."""

import io
import posixpath
import zipfile
from collections.abc import Iterator
from urllib.parse import unquote
from xml.etree.ElementTree import Element, TreeBuilder, tostring
from xml.parsers import expat

from openpyxl.packaging.relationship import get_rels_path
from openpyxl.xml.constants import XLSX


def tag(element: Element) -> str:
    return element.tag.rpartition(":")[2]


def tagged(root: Element, name: str) -> list[Element]:
    return [element for element in root.iter() if tag(element) == name]


def child(parent: Element, name: str) -> Element | None:
    return next((element for element in parent if tag(element) == name), None)


def create(relative: Element, name: str, attributes: dict[str, str] | None = None) -> Element:
    """A new element in the namespace of another."""
    return Element(relative.tag.removesuffix(tag(relative)) + name, attributes or {})


class Package:
    """The parts of a workbook. Those that are never parsed are written back byte for byte.

    Attributes:
        main: The name of the part that lists the sheets.
        sheets: For each sheet's title, the name of its part.
    """

    def __init__(self, content: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            self.parts = {name: archive.read(name) for name in archive.namelist()}
        self._trees: dict[str, Element] = {}
        self.main = next(part for kind, part, _ in self.links("") if kind == "officeDocument")
        linked = {link.get("Id"): part for _, part, link in self.links(self.main)}
        sheets = tagged(self.tree(self.main), "sheet")
        ids = ((sheet.attrib["name"], value) for sheet in sheets for key, value in sheet.items() if key.endswith(":id"))
        self.sheets = {title: linked[link] for title, link in ids if link in linked}

    def tree(self, part: str) -> Element:
        """A part's XML. Changes to it are saved."""
        if part not in self._trees:
            # Excel knows some namespaces by their prefixes, which ElementTree's own parser would rename.
            builder, parser = TreeBuilder(), expat.ParserCreate()
            parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
            parser.CharacterDataHandler = builder.data
            parser.Parse(self.parts[part], True)
            self._trees[part] = builder.close()
        return self._trees[part]

    def links(self, part: str) -> Iterator[tuple[str, str, Element]]:
        """The kind and the name of each part that this one links to, and the link."""
        if get_rels_path(part) in self.parts:
            for link in list(self.tree(get_rels_path(part))):
                path = posixpath.join("/", posixpath.dirname(part), unquote(link.get("Target", "")))
                if (target := posixpath.normpath(path).lstrip("/")) in self.parts:
                    yield posixpath.basename(link.get("Type", "")), target, link

    def save(self) -> bytes:
        """The workbook as xlsx, which has no room for macros. Excel lists the formulas anew in place of calcChain."""
        types = self.tree("[Content_Types].xml")
        for kind, part, link in self.links(self.main):
            if kind in ("calcChain", "vbaProject"):
                self.tree(get_rels_path(self.main)).remove(link)
                types[:] = [entry for entry in types if entry.get("PartName") != f"/{part}"]
                del self.parts[part]
                self.parts.pop(get_rels_path(part), None)
        for entry in types:
            if entry.get("PartName") == f"/{self.main}":
                entry.set("ContentType", XLSX)
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in self.parts.items():
                archive.writestr(name, _serialise(self._trees[name]) if name in self._trees else content)
        return buffer.getvalue()


def _serialise(root: Element) -> bytes:
    # A bare carriage return would be read as a line feed.
    text = tostring(root, "unicode").replace("\r", "&#13;")
    return f'<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n{text}'.encode()
