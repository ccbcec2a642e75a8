"""Tells a file's kind by its content, whatever it is called, and reads its text."""

import re
import unicodedata

from tollhouse.runs.parsing.contract import MAX_BYTES, MAX_PAGES, PDF, ReadFile, Reading, RefusedError
from tollhouse.runs.parsing.encodings import decode

_KINDS = "Send a PDF, a DOCX, an image (PNG, JPEG, GIF or WebP), or text, Markdown or CSV."
# How each begins, and what a whole one holds near its end.
_IMAGES = {
    "image/png": (rb"\x89PNG\r\n\x1a\n", b"IEND"),
    "image/jpeg": (rb"\xff\xd8\xff", b"\xff\xd9"),
    "image/gif": (rb"GIF8[79]a.{0,16}[\0-\x08]", b"\0;"),
    "image/webp": (rb"RIFF....WEBP", b"VP8"),
}
_OTHER_KINDS = {
    rb"\{\\rtf": "an RTF document",
    rb"II\*\0|MM\0\*": "a TIFF image",
    rb"BM....\0\0\0\0": "a BMP image",
    rb"....ftyp(hei|mif|avi)": "a HEIC or AVIF image",
    rb"\x1f\x8b|7z\xbc\xaf|Rar!\x1a|\xfd7zXZ": "a compressed archive",
    rb"\xd0\xcf\x11\xe0": "in an old Office format (.doc, .xls or .ppt)",
}
_TEXT_TYPES = {"csv": "text/csv", "tsv": "text/csv", "md": "text/markdown", "markdown": "text/markdown"}
_LINE_END = re.compile(r"\r*\n|\r")
_NOT_TEXT = re.compile(r"[\0-\x08\x0e-\x1a\x1c-\x1f\ufeff\ufffe\ud800-\udfff]")


def read(file: ReadFile) -> Reading:
    reading = _read(file)
    text = _NOT_TEXT.sub("", _LINE_END.sub("\n", reading.text))
    reading.text = unicodedata.normalize("NFC", text).strip("\n") if text.strip() else ""
    if len(reading.text.encode()) > MAX_BYTES:
        raise RefusedError("file_too_large", f"The file holds more than {MAX_BYTES >> 20} MB of text. Split it.")
    if not (reading.text or reading.media_type == PDF or reading.media_type in _IMAGES):
        raise RefusedError("empty_file", "The file is empty: it holds no text.")
    return reading


def _read(file: ReadFile) -> Reading:
    content = file.content
    if re.match(rb"(\xef\xbb\xbf)?\s*%PDF-", content) or (b"%PDF-" in content[:1024] and b"%%EOF" in content[-1024:]):
        return _read_pdf(content)
    if content.startswith((b"PK\3\4", b"PK\5\6")):
        from tollhouse.runs.parsing.word import read_docx

        return read_docx(content)
    for media_type, (start, needed) in _IMAGES.items():
        if re.match(start, content, re.DOTALL):
            stated_size = int.from_bytes(content[4:8], "little") if media_type == "image/webp" else 0
            if needed not in content or len(content) < stated_size:
                raise RefusedError("damaged_file", "The image is damaged: it breaks off early. Save it again.")
            return Reading(media_type)
    if content.startswith(b"\xd0\xcf\x11\xe0") and "EncryptedPackage".encode("utf-16-le") in content:
        raise RefusedError("locked_file", "The document is locked with a password. Save a copy without one.")
    for start, kind in _OTHER_KINDS.items():
        if re.match(start, content, re.DOTALL):
            raise RefusedError("unsupported_file", f"The file is {kind}, which is not supported. {_KINDS}")
    return _read_text(file)


def _read_text(file: ReadFile) -> Reading:
    extension = file.name.rpartition(".")[2].lower()
    declared, _, parameters = file.declared_type.lower().partition(";")
    charset = re.search(r"charset=\"?([\w-]+)", parameters)
    reading = decode(file.content, file.encoding, charset and charset[1])
    sample = reading.text.rstrip("\0\x1a")[:100_000] if reading else ""
    if reading is None or len(_NOT_TEXT.findall(sample)) > 1 + len(sample) // 50:
        if extension in ("pdf", "docx", "png", "jpg", "jpeg", "gif", "webp"):
            raise RefusedError("damaged_file", f"The file is damaged, or is not the {extension.upper()} it is called.")
        raise RefusedError("unsupported_file", f"The file is binary, of a kind that is not supported. {_KINDS}")
    by_label = declared.strip() if declared.strip() in _TEXT_TYPES.values() else "text/plain"
    reading.media_type = _TEXT_TYPES.get(extension, by_label)
    return reading


def _read_pdf(content: bytes) -> Reading:
    import pypdfium2

    try:
        pdf = pypdfium2.PdfDocument(content)
        if len(pdf) > MAX_PAGES:
            raise RefusedError("file_too_large", f"The PDF has more than {MAX_PAGES:,} pages. Split it.")
        pages = []
        for page in pdf:
            pages.append(page.get_textpage().get_text_range().strip())
            page.close()
    except pypdfium2.PdfiumError as error:
        if error.err_code in (pypdfium2.raw.FPDF_ERR_PASSWORD, pypdfium2.raw.FPDF_ERR_SECURITY):
            raise RefusedError("locked_file", "The PDF is locked with a password. Save a copy without one.") from None
        raise RefusedError("damaged_file", "The PDF is damaged and cannot be opened. Export it again.") from None
    reading = Reading(PDF, "\n\n".join(filter(None, pages)), len(pages))
    if blank := pages.count(""):
        reading.warnings.append(
            f"No text on {blank} of {len(pages)} pages, which may be scans: only a model that reads PDFs sees them"
        )
    return reading
