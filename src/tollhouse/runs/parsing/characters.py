"""What Word shows of a run of characters: nothing if it is hidden; raised digits, symbols and tick boxes."""

import re
from typing import Any

from docx.oxml.ns import qn

_SHIFTED = {
    "superscript": ("^", str.maketrans("0123456789+-\u2212()", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁻⁽⁾")),
    "subscript": ("_", str.maketrans("0123456789+-\u2212()", "₀₁₂₃₄₅₆₇₈₉₊₋₋₍₎")),
}
_SYMBOLS = {
    "wingdings": {0x6F: "☐", 0x71: "☐", 0xA8: "☐", 0x78: "☒", 0xFD: "☒", 0xFE: "☑", 0xFB: "✗", 0xFC: "✓"},
    "wingdings 2": {0xA3: "☐", 0x53: "☒", 0x54: "☒", 0x52: "☑", 0x4F: "✗", 0x50: "✓"},
    "symbol": {0x2D: "-", 0x6D: "µ", 0xA3: "≤", 0xB0: "°", 0xB1: "±", 0xB3: "≥", 0xB4: "\xd7", 0xB7: "•", 0xB9: "≠"},
}


class Formatting:
    def __init__(self, styles: Any) -> None:
        found = () if styles is None else styles.findall(qn("w:style"))
        self._styles = {style.get(qn("w:styleId")): style for style in found}
        self._of_styles: dict[tuple[str, str], Any] = {}

    def is_hidden(self, run: Any, paragraph: Any) -> bool:
        """A paragraph's properties do for the run that is its mark."""
        return _is_on(self._property(run, paragraph, "w:vanish"))

    def shown(self, text: str, run: Any, paragraph: Any) -> str:
        if self.is_hidden(run, paragraph):
            return ""
        shift = _SHIFTED.get(_value(self._property(run, paragraph, "w:vertAlign")))
        if shift is None or not re.search(r"\d", text):  # the letters of 1st or Mme read well as they are
            return text
        sign, digits = shift
        return f"{sign}({text})" if re.search(r"[^\W\d]|\d\.\d", text) else text.translate(digits)

    def _property(self, run: Any, paragraph: Any, name: str) -> Any:
        """Its own, else its style's, else that of its paragraph's style."""
        found = _below(run, "w:rPr", name)
        for node, path in ((run, ("w:rPr", "w:rStyle")), (paragraph, ("w:pPr", "w:pStyle"))):
            if found is None and (style_id := _value(_below(node, *path))):
                if (style_id, name) not in self._of_styles:
                    self._of_styles[style_id, name] = self._inherited(style_id, name)
                found = self._of_styles[style_id, name]
        return found

    def _inherited(self, style_id: str, name: str) -> Any:
        for _ in range(10):  # styles can be based on each other in a circle
            style = self._styles.get(style_id)
            if (found := _below(style, "w:rPr", name)) is not None:
                return found
            style_id = _value(_below(style, "w:basedOn"))
        return None


def symbol(node: Any) -> str:
    """A symbol font's characters are numbered from F000, or from 0."""
    digits, font = node.get(qn("w:char"), ""), node.get(qn("w:font"), "").lower()
    code = int(digits, 16) if re.fullmatch(r"[0-9A-Fa-f]{1,4}", digits) else 0
    if chr(code).isprintable() and (code > 0xFF or not re.search("dings|^symbol$", font)):
        return chr(code)
    return _SYMBOLS.get(font, {}).get(code & 0xFF, "[symbol]")


def tick_box(node: Any) -> str:
    """That of a form field."""
    checked = _below(node, "w:checked")
    return "☒" if _is_on(_below(node, "w:default") if checked is None else checked) else "☐"


def _below(node: Any, *path: str) -> Any:
    for name in path:
        node = None if node is None else next(node.iterchildren(qn(name)), None)
    return node


def _value(node: Any) -> str:
    return "" if node is None else str(node.get(qn("w:val"), ""))


def _is_on(switch: Any) -> bool:
    return switch is not None and _value(switch) not in ("0", "false", "off")
