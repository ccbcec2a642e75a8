"""Word's automatic numbers. They are not in a paragraph's text, yet clauses refer to each other by them."""

import re
from string import ascii_lowercase
from typing import Any

from docx.oxml.ns import qn

_LEVELS = 9
_ROMAN = {"m": 1000, "cm": 900, "d": 500, "cd": 400, "c": 100, "xc": 90, "l": 50, "xl": 40}
_ROMAN |= {"x": 10, "ix": 9, "v": 5, "iv": 4, "i": 1}


class Numbering:
    """Counts as it goes, so it must be asked about each paragraph once, in order."""

    def __init__(self, numbering: Any, styles: Any) -> None:
        self._lists = _by_attribute(numbering, "w:num", "w:numId")
        self._definitions = _by_attribute(numbering, "w:abstractNum", "w:abstractNumId")
        self._styles = _by_attribute(styles, "w:style", "w:styleId")
        self._counts: dict[str, dict[int, int]] = {}  # by definition and level: lists that share one count on
        self._begun: set[tuple[str, int]] = set()

    def label(self, paragraph: Any) -> str:
        """With a space after it, or empty."""
        list_id, depth = self._inherited(paragraph, "w:numId"), _whole(self._inherited(paragraph, "w:ilvl"), 0)
        if list_id not in self._lists:
            return ""
        definition_id = _value(self._lists.get(list_id), "w:abstractNumId")
        levels = _by_attribute(self._definitions.get(definition_id), "w:lvl", "w:ilvl")
        overrides = _by_attribute(self._lists.get(list_id), "w:lvlOverride", "w:ilvl")
        for override in overrides.values():
            levels |= _by_attribute(override, "w:lvl", "w:ilvl")
        if (level := levels.get(str(depth))) is None:
            return ""
        if _value(level, "w:numFmt") == "bullet":
            return "- "

        counts = self._counts.setdefault(definition_id, {})
        counts[depth] = counts[depth] + 1 if depth in counts else _whole(_value(level, "w:start"), 0)
        if (list_id, depth) not in self._begun:
            self._begun.add((list_id, depth))
            counts[depth] = _whole(_value(overrides.get(str(depth)), "w:startOverride"), counts[depth])
        for deeper in range(depth + 1, _LEVELS):
            counts.pop(deeper, None)

        def number(found: re.Match[str]) -> str:
            shown = levels.get(str(at := int(found[1]) - 1))
            style = "decimal" if level.find(qn("w:isLgl")) is not None else _value(shown, "w:numFmt")
            return _written(counts.get(at, _whole(_value(shown, "w:start"), 0)), style)

        label = re.sub(r"%([1-9])", number, _value(level, "w:lvlText")[:100])
        return label and f"{label} "

    def _inherited(self, paragraph: Any, name: str) -> str:
        """From the paragraph, else from its style or what that is based on."""
        node, style_id = paragraph, _value(paragraph, "w:pPr", "w:pStyle")
        for _ in range(10):  # styles can be based on each other in a circle
            if (value := _value(node, "w:pPr", "w:numPr", name)) or style_id not in self._styles:
                return value
            node = self._styles[style_id]
            style_id = _value(node, "w:basedOn")
        return ""


def _by_attribute(parent: Any, name: str, attribute: str) -> dict[str, Any]:
    return {} if parent is None else {child.get(qn(attribute)): child for child in parent.findall(qn(name))}


def _value(node: Any, *path: str) -> str:
    found = None if node is None else node.find("/".join(map(qn, path)))
    return "" if found is None else str(found.get(qn("w:val"), ""))


def _whole(text: str, default: int) -> int:
    return int(text) if re.fullmatch(r"[0-9]{1,5}", text) else default


def _written(number: int, style: str) -> str:
    if style.endswith("Letter") and 0 < number < 800:
        text = ascii_lowercase[(number - 1) % 26] * ((number - 1) // 26 + 1)
    elif style.endswith("Roman") and 0 < number < 4000:
        text = ""
        for letters, worth in _ROMAN.items():
            times, number = divmod(number, worth)
            text += letters * times
    else:
        text = {"none": "", "decimalZero": f"{number:02}"}.get(style, str(number))
    return text.upper() if style.startswith("upper") else text
