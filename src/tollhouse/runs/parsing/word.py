"""The text of a DOCX in reading order, with its tables, text boxes, notes, headers and footers."""

import io
import zipfile
from collections.abc import Iterator
from typing import Any

import docx
from docx.oxml import parse_xml
from docx.oxml.ns import qn

from tollhouse.runs.parsing.characters import Formatting, symbol, tick_box
from tollhouse.runs.parsing.contract import DOCX, MAX_UNPACKED_BYTES, Reading, RefusedError
from tollhouse.runs.parsing.numbering import Numbering

_OTHER_PACKAGES = {"xl/": "an Excel workbook", "ppt/": "a PowerPoint deck", "content.xml": "an OpenDocument file"}
_MARKS = {"tab": "\t", "ptab": "\t", "br": "\n", "cr": "\n", "noBreakHyphen": "-"}
# Tracked deletions, formatting (which lists tab stops), and the copy of a drawing that is kept for old readers.
_UNREAD = frozenset({"del", "moveFrom", "pPr", "rPr", "Fallback"})
# Where a paragraph's mark, a row and a cell say that their deletion is tracked.
_DELETIONS = {
    kind: ["/".join(qn(f"w:{name}") for name in path.split("/")) for path in paths]
    for kind, paths in {"p": ["pPr/rPr/del", "pPr/rPr/moveFrom"], "tr": ["trPr/del"], "tc": ["tcPr/cellDel"]}.items()
}


def read_docx(content: bytes) -> Reading:
    try:
        _check_package(zipfile.ZipFile(io.BytesIO(content)).infolist())
        document = docx.Document(io.BytesIO(content))
        reader = _Reader(*(next(_parts(document, kind), None) for kind in ("numbering", "styles")))
        lines = [*_beside(document, reader, "header"), *reader.lines(document.element.body)]
        lines += _beside(document, reader, "footnotes", "endnotes", "footer")
    except (RefusedError, MemoryError):
        raise
    except Exception:  # zipfile, zlib, lxml and python-docx each have their own
        raise RefusedError(
            "damaged_file", "The DOCX is damaged and cannot be opened. Save it again as .docx."
        ) from None
    return Reading(DOCX, "\n".join(lines))


def _check_package(members: list[zipfile.ZipInfo]) -> None:
    """zipfile reads no member past its stated size, so the stated sizes are a bound."""
    if any(member.flag_bits & 1 for member in members):
        raise RefusedError("locked_file", "The file is locked with a password. Save a copy without one.")
    if not any(member.filename.startswith("word/") for member in members):
        kinds = (kind for start, kind in _OTHER_PACKAGES.items() if any(m.filename.startswith(start) for m in members))
        message = f"The file is {next(kinds, 'a ZIP archive')}, which is not supported. Export it as PDF, DOCX or CSV."
        raise RefusedError("unsupported_file", message)
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        raise RefusedError(
            "file_too_large", f"The DOCX unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MB."
        )


def _parts(document: Any, kind: str) -> Iterator[Any]:
    links = (link for link in document.part.rels.values() if link.reltype.endswith(f"/{kind}") and not link.is_external)
    return (parse_xml(link.target_part.blob) for link in links)


def _beside(document: Any, reader: "_Reader", *kinds: str) -> list[str]:
    texts = ("\n".join(reader.lines(part)).strip() for kind in kinds for part in _parts(document, kind))
    return list(dict.fromkeys(filter(None, texts)))


def _name(node: Any) -> str:
    return str(node.tag).rpartition("}")[2]


def _found(node: Any, *names: str) -> Iterator[Any]:
    """The outermost of these below the node, through content controls and tracked insertions."""
    for child in node:
        if _name(child) in names:
            yield child
        elif _name(child) not in _UNREAD:
            yield from _found(child, *names)


def _is_deleted(node: Any) -> bool:
    return any(node.find(path) is not None for path in _DELETIONS[_name(node)])


class _Reader:
    def __init__(self, numbering: Any, styles: Any) -> None:
        self._numbering = Numbering(numbering, styles)
        self._formatting = Formatting(styles)

    def lines(self, container: Any) -> Iterator[str]:
        carried = ""  # a paragraph whose mark is deleted has no number, and what is left of it joins the next
        for block in _found(container, "p", "tbl"):
            if _name(block) == "tbl":
                yield from filter(None, [carried])
                yield from (self._row(row) for row in _found(block, "tr") if not _is_deleted(row))
            elif _is_deleted(block):
                carried += self._text(block)
                continue
            else:
                label, text = self._numbering.label(block), carried + self._text(block)
                if text or not self._formatting.is_hidden(block.find(qn("w:pPr")), block):
                    yield label + text
            carried = ""
        yield from filter(None, [carried])

    def _row(self, row: Any) -> str:
        cells = (cell for cell in _found(row, "tc") if not _is_deleted(cell))
        return " | ".join(" ".join(" ".join(self.lines(cell)).split()) for cell in cells)

    def _text(self, paragraph: Any) -> str:
        return "".join(self._run(run, paragraph) for run in _found(paragraph, "r"))

    def _run(self, run: Any, paragraph: Any) -> str:
        pieces = _found(run, "t", "txbxContent", "sym", "checkBox", *_MARKS)
        return self._formatting.shown("".join(map(self._piece, pieces)), run, paragraph)

    def _piece(self, node: Any) -> str:
        match name := _name(node):
            case "txbxContent":
                return "\n".join(["", *self.lines(node), ""])
            case "sym":
                return symbol(node)
            case "checkBox":
                return tick_box(node)
        return _MARKS.get(name) or node.text or ""
