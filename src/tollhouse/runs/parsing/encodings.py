"""Bytes to text. What a file marks or proves comes first. A code page is told from the words, as a guess."""

import codecs
import re
import unicodedata
from contextlib import suppress
from itertools import islice, pairwise

from tollhouse.runs.parsing.contract import Reading, RefusedError

_MARKED = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
# Latin code pages differ in a few letters, on which statistical detectors go wrong. A language's alphabet decides.
_WESTERN = ["äöüßé", "àâæçèéêëîïôùûüœ", "áéíñóúüºª", "àáâãçéêíóôõúºª", "àèéìòù", "åæøé", "åäöéšž"]
_ALPHABETS = {
    "cp1252": _WESTERN,
    "cp1250": ["ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "čćđšž", "ăâîşţ"],
    "cp1254": ["çğıİöşüâîû"],
    "cp1257": ["ąčęėįšųūž", "āčēģīķļņšūž"],
    "windows-1252": ["áæðéíóöúýþ"],  # Icelandic comes after Turkish, whose every word reads as Icelandic
    "iso8859-2": ["ąćęłńóśźż", "áčďéěíňóřšťúůýž"],
    "mac-roman": _WESTERN,
    "cp850": _WESTERN,
}
_EAST_ASIAN = ["cp932", "euc_jp", "gb18030", "cp949", "cp950"]
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "koi8_r", "cp866", "utf_16_le", "utf_16_be"]
_OTHER_SCRIPTS += _EAST_ASIAN
_SAMPLE_WORDS = 2000
_RUN = re.compile(rb"[A-Za-z\x80-\xff]+")
_AROUND_WORDS = "€£¥¢§°©®™±×÷·•…–—«»‹›“”„‘’‚¿¡²³¼½¾µ¶†‰\xa0"  # noqa: RUF001
_WITHIN_WORDS = re.compile("[’´–—…·\xa0\xad]")  # noqa: RUF001
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_STRAY_KANA = re.compile(r"[a-z\u4e00-\u9fff][\uff66-\uff9f]|[\uff66-\uff9f][a-z\u4e00-\u9fff]")  # half-width ones
_ENGLISH = re.compile(rb"\b(?:the|and|of|with|for|shall|name|date)\b", re.IGNORECASE)


def decode(content: bytes, chosen: str | None, declared: str | None) -> Reading | None:
    """None if it is not text. `chosen` is the uploader's word; `declared` is a label, which clients often get wrong."""
    if marked := next((name for name, marks in _MARKED.items() if content.startswith(marks)), None):
        if reading := _stated(content, marked):
            return reading
        raise RefusedError("damaged_file", f"The file is marked as {marked.upper()}, but is damaged. Save it again.")
    if chosen:
        if reading := _stated(content, chosen):
            return reading
        raise RefusedError("invalid_request", "encoding: the file is not in it, or it is not a name such as cp1252.")
    for name in (_unmarked_utf_16(content), "utf-8", declared):
        if name and (reading := _attempt(content, name)):
            return reading
    if _is_damaged_utf_8(content):
        return _repaired_utf_8(content)
    guess = _latin_code_page(content) or _other_code_page(content) or "cp1252"
    if reading := _attempt(content, guess):
        reading.warnings.append(
            f"The file does not state its encoding, and was read as {reading.encoding}. "
            "If its text looks wrong, upload it again with the field `encoding`"
        )
    return reading


def _stated(content: bytes, name: str) -> Reading | None:
    """What is known to be UTF-8 is read in spite of its faults."""
    if reading := _attempt(content, name):
        return reading
    with suppress(LookupError, ValueError):
        if codecs.lookup(name.strip()).name in ("utf-8", "utf-8-sig"):
            return _repaired_utf_8(content)
    return None


def _attempt(content: bytes, name: str) -> Reading | None:
    with suppress(LookupError, ValueError):
        name = codecs.lookup(name.strip()).name
        # As in browsers: what is labelled Latin-1 has Windows' quotation marks and euro sign.
        name = "cp1252" if name == "iso8859-1" else name
        return Reading(text=content.decode(name), encoding=name)
    return None


def _unmarked_utf_16(content: bytes) -> str | None:
    """The high bytes of one script's letters, spaces and digits are all small, and fall on one side."""
    sample = content[:4096].rstrip(b"\0")
    even, odd = (sum(byte < 9 for byte in sample[side::2]) for side in (0, 1))
    if max(even, odd) * 4 < len(sample) or min(even, odd) * 4 > max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _is_damaged_utf_8(content: bytes) -> bool:
    """Other encodings seldom make a valid sequence by chance. A character cut off at the end speaks for neither."""
    text, _ = codecs.utf_8_decode(content, "surrogateescape", False)
    valid = len(text.encode(errors="ignore").decode())
    return valid - len(text.encode("ascii", "ignore")) > len(text) - valid


def _repaired_utf_8(content: bytes) -> Reading:
    text, used = codecs.utf_8_decode(content, "surrogateescape", False)
    text, strays = _STRAY_BYTE.subn(_as_western, text)
    reading = Reading(text=text, encoding="utf-8")
    if strays:
        reading.warnings.append("Some bytes are not UTF-8 like the rest, and were read as cp1252")
    if used < len(content):
        reading.text += "\ufffd"
        reading.warnings.append("The file ends in the middle of a character, so it may have been cut short")
    return reading


def _as_western(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def _latin_code_page(content: bytes) -> str | None:
    runs = (run[0] for run in _RUN.finditer(content) if not run[0].isascii())
    words = set(islice(runs, _SAMPLE_WORDS))

    def share(code_page: str, alphabet: str) -> float:
        return sum(_is_word(word.decode(code_page, "replace"), alphabet) for word in words) / max(len(words), 1)

    shares = {name: max(share(name, letters) for letters in alphabets) for name, alphabets in _ALPHABETS.items()}
    best = max(shares, key=lambda name: shares[name])
    # English borrows names from every Western language at once.
    mixed = share("cp1252", "".join(_WESTERN))
    if mixed >= max(shares[best], 0.6) and (shares[best] < 0.9 or len(_ENGLISH.findall(content[:100_000])) > 1):
        return "cp1252"
    return best if shares[best] >= 0.6 else None


def _is_word(text: str, alphabet: str) -> bool:
    letters = alphabet + alphabet.upper()
    for word in _WITHIN_WORDS.split(text):
        word = word.strip(_AROUND_WORDS)
        accented = [letter for letter in word if not letter.isascii()]
        if not set(accented) <= set(letters) or (len(accented) == len(word) > 2):
            return False
        if any(before.islower() and letter.isupper() for before, letter in pairwise(word) if letter in accented):
            return False
    return True


def _other_code_page(content: bytes) -> str | None:
    from charset_normalizer import from_bytes

    def oddness(name: str) -> int:
        text = content[:100_000].decode(name, "ignore")
        symbols = sum(unicodedata.category(letter) in ("So", "Co", "Cn") for letter in text)
        return symbols + len(_STRAY_KANA.findall(text))

    # Likeliest first. In a short text it cannot tell East Asian code pages apart, but a wrong one makes stray symbols.
    likely = [match.encoding for match in from_bytes(content, cp_isolation=_OTHER_SCRIPTS)]
    if likely and likely[0] in _EAST_ASIAN:
        return min(
            (name for name in (*likely, *_EAST_ASIAN) if name in _EAST_ASIAN and _attempt(content, name)),
            key=oddness,
            default=None,
        )
    return next(iter(likely), None)
