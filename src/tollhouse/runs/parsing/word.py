"""The text of a DOCX in reading order, with its tables, text boxes, notes, headers and footers."""

import io
import zipfile
from collections.abc import Iterator
from typing import Any

import docx
from docx.oxml import parse_xml

from tollhouse.runs.parsing.contract import DOCX, MAX_UNPACKED_BYTES, Reading, RefusedError
from tollhouse.runs.parsing.numbering import Numbering

_OTHER_PACKAGES = {"xl/": "an Excel workbook", "ppt/": "a PowerPoint deck", "content.xml": "an OpenDocument file"}
_MARKS = {"tab": "\t", "ptab": "\t", "br": "\n", "cr": "\n", "noBreakHyphen": "-"}
# Tracked deletions, formatting (which lists tab stops), and the copy of a drawing that is kept for old readers.
_UNREAD = frozenset({"del", "moveFrom", "pPr", "rPr", "Fallback"})


def read_docx(content: bytes) -> Reading:
    try:
        _check_package(zipfile.ZipFile(io.BytesIO(content)).infolist())
        document = docx.Document(io.BytesIO(content))
        numbering = Numbering(*(next(_parts(document, kind), None) for kind in ("numbering", "styles")))
        lines = [*_beside(document, numbering, "header"), *_lines(document.element.body, numbering)]
        lines += _beside(document, numbering, "footnotes", "endnotes", "footer")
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


def _beside(document: Any, numbering: Numbering, *kinds: str) -> list[str]:
    texts = ("\n".join(_lines(part, numbering)).strip() for kind in kinds for part in _parts(document, kind))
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


def _lines(container: Any, numbering: Numbering) -> Iterator[str]:
    for block in _found(container, "p", "tbl"):
        if _name(block) == "p":
            pieces = _found(block, "t", "txbxContent", *_MARKS)
            yield numbering.label(block) + "".join(_text(piece, numbering) for piece in pieces)
        else:
            for row in _found(block, "tr"):
                yield " | ".join(" ".join(" ".join(_lines(cell, numbering)).split()) for cell in _found(row, "tc"))


def _text(node: Any, numbering: Numbering) -> str:
    if _name(node) == "txbxContent":
        return "\n".join(["", *_lines(node, numbering), ""])
    return _MARKS.get(_name(node)) or node.text or ""
