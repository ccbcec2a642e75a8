"""Documents as people really save them, and files that cannot be read."""

import codecs
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls

from tests.rig.waiting import eventually
from tests.runs.samples import archive, pdf, png, word
from tests.tenancy.people import new_member
from tollhouse.runs.parsing.contract import DOCX, MAX_BYTES, ReadFile, RefusedError
from tollhouse.runs.parsing.files import read

CLEAN = "Mietvertrag für Müller & Söhne\n\nDie Miete beträgt 1.200 € – „netto“, Straße 5."  # noqa: RUF001
SAVED = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "two marks": codecs.BOM_UTF8 + CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252") + b"\r\n\x1a",
    "old mac": CLEAN.replace("\n", "\r").encode("mac-roman"),
    "one stray windows byte": CLEAN.encode().replace("ß".encode(), b"\xdf"),
    "decomposed": CLEAN.replace("ü", "u\u0308").encode(),
}
CODE_PAGES = [
    ("cp1252", "Le café coûte 5 € à Noël, c’est très cher pour l’œuvre."),  # noqa: RUF001
    ("cp1252", "¿Cuándo vence el contrato del señor Muñoz?"),
    ("cp1252", "Contrato de prestação de serviços, São Paulo"),
    ("cp1252", "The lease of José and Søren, with Françoise: £500."),
    ("cp1252", "name;city\nJosé;Zürich\nSøren;Málaga\nFrançoise;Besançon"),
    ("cp1252", "Þessi samningur er gerður í Reykjavík á milli aðila."),
    ("cp1252", "Price: 5 €"),
    ("cp1252", "The “Supplier” shall pay — within 30 days."),
    ("cp1250", "Umowa najmu została zawarta w Łodzi między stronami, które ją podpisały."),
    ("cp1250", "Nájemní smlouva byla uzavřena v Brně mezi těmito účastníky."),
    ("cp1250", "A bérlő köteles a díjat előre, egyszerű átutalással fizetni."),
    ("cp1254", "Kira sözleşmesi İstanbul'da aşağıdaki şartlarla imzalanmıştır."),  # noqa: RUF001
    ("cp1257", "Nuomos sutartis įsigalioja nuo pasirašymo, šalių sutikimu dėl sąlygų."),
    ("cp1251", "Договор аренды заключён в Москве между сторонами. Арендатор обязан платить вовремя."),
    ("cp1253", "Η σύμβαση μίσθωσης υπογράφηκε στην Αθήνα μεταξύ των δύο μερών."),  # noqa: RUF001
    ("cp932", "この契約は、東京において両当事者の間で締結されました。賃料は毎月支払うものとします。"),
    ("gb18030", "本合同由双方在北京签订。承租人应当按时支付租金,并且遵守本合同的所有条款。"),
    ("gbk", "name,city\n贬忿姑钞,Zürich"),
    ("cp949", "이 계약은 서울에서 양 당사자 사이에 체결되었습니다. 임대료는 매월 지불합니다."),
    ("cp950", "本合約由雙方在臺北簽訂。承租人應當按時支付租金,並且遵守本合約的所有條款。"),
    ("cp850", "Die Miete für die Räume beträgt 500 Mark, Größe egal."),
]
FAULTY = {
    "no bytes": (b"", "empty_file", "empty"),
    "only white space": (" \r\n".encode("utf-16"), "empty_file", "empty"),
    "an empty DOCX": (word(""), "empty_file", "empty"),
    "a locked PDF": (pdf("Secret", locked=True), "locked_file", "password"),
    "a locked DOCX": (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "locked_file", "password"),
    "a cut PDF": (pdf("Text")[:90], "damaged_file", "PDF is damaged"),
    "a cut DOCX": (word("Text")[:3000], "damaged_file", "DOCX is damaged"),
    "a cut image": (png()[:40], "damaged_file", "image is damaged"),
    "a workbook": (archive({"xl/workbook.xml": ""}), "unsupported_file", "Excel"),
    "an old Word file": (b"\xd0\xcf\x11\xe0" + bytes(600), "unsupported_file", ".doc"),
    "noise": (random.Random(1).randbytes(4000), "unsupported_file", "binary"),
}


def text_of(content, name="contract.txt", declared="", encoding=None):
    return read(ReadFile(name, content, declared, encoding)).text


def stored_text(org, document):
    return org.request("GET", f"/documents/{document['id']}/text").text


@pytest.mark.parametrize("how", SAVED)
def test_a_text_file_reads_the_same_however_it_was_saved(how):
    assert text_of(SAVED[how], declared="text/plain; charset=utf-8") == CLEAN


@pytest.mark.parametrize(("code_page", "text"), CODE_PAGES)
def test_a_code_page_is_told_from_the_words(code_page, text):
    assert text_of(text.encode(code_page)) == text


def test_a_guessed_encoding_is_said_and_can_be_overruled(org):
    content = "Paweł".encode("cp1250")
    assert "`encoding`" in org.upload(content).json()["warnings"][0]
    for document in (
        org.upload(content, encoding="Windows-1250"),
        org.upload(content, "a", "text/csv; charset=cp1250"),
    ):
        assert (stored_text(org, document.json()), document.json()["warnings"]) == ("Paweł", [])
    assert "encoding" in org.upload(content, encoding="zlib").json()["error"]["message"]


def test_the_kind_comes_from_the_content_whatever_the_label_says(server):
    org, long = server.new_org(), "Zeile für Zeile\n" * 40_000 + "Ende"
    for content, name, label, media_type, text in [
        (
            pdf("Für Müller\nline two", "Page two"),
            "scan.txt",
            "text/plain",
            "application/pdf",
            "Für Müller\nline two\n\nPage two",
        ),
        (word("Für Müller"), "upload", "", DOCX, "Für Müller"),
        (long.encode("utf-16"), "C:\\Verträge\\notes.md", "application/pdf", "text/markdown", long),
        (b"a;b\r\n1;2\r\n", "list.CSV", "application/vnd.ms-excel", "text/csv", "a;b\n1;2"),
        (png(), "photo.jpg", "image/jpeg", "image/png", ""),
    ]:
        document = org.upload(content, name, label).json()
        assert (document["media_type"], stored_text(org, document)) == (media_type, text)
        assert document["name"] == name.rpartition("\\")[2]


def test_a_docx_gives_its_tables_in_place_and_its_changes_as_accepted():
    def tracked(document):
        changes = "<w:del><w:r><w:delText>30</w:delText></w:r></w:del><w:ins><w:r><w:t>60</w:t></w:r></w:ins>"
        control = f"<w:sdt {nsdecls('w')}><w:sdtContent><w:p>{changes}<w:r><w:tab/><w:t>days</w:t></w:r></w:p></w:sdtContent></w:sdt>"
        document.element.body.insert(-1, parse_xml(control))

    def nested(document):
        outer = document.add_table(1, 2)
        outer.cell(0, 0).merge(outer.cell(0, 1)).add_table(1, 1).cell(0, 0).text = "Inner"

    content = word("Fees", [["Item", "Price"], ["Rent", "1 200"]], "Terms", tracked, nested, header="Draft")
    assert text_of(content) == "Draft\nFees\nItem | Price\nRent | 1 200\nTerms\n60\tdays\nInner"


def test_a_docx_gives_its_clause_numbers():
    def clauses(document):
        level = '<w:lvl w:ilvl="{}"><w:start w:val="1"/><w:numFmt w:val="{}"/><w:lvlText w:val="{}"/></w:lvl>'
        levels = (
            level.format(0, "decimal", "%1.")
            + level.format(1, "decimal", "%1.%2")
            + level.format(2, "lowerRoman", "(%3)")
        )
        restart = '<w:lvlOverride w:ilvl="0"><w:startOverride w:val="7"/></w:lvlOverride>'
        numbering = document.part.numbering_part.element
        numbering.append(parse_xml(f'<w:abstractNum {nsdecls("w")} w:abstractNumId="90">{levels}</w:abstractNum>'))
        for list_id, more in ((90, ""), (91, restart)):
            numbering.append(
                parse_xml(f'<w:num {nsdecls("w")} w:numId="{list_id}"><w:abstractNumId w:val="90"/>{more}</w:num>')
            )
        for list_id, depth in [(90, 0), (90, 1), (90, 2), (90, 2), (90, 1), (90, 0), (90, 1), (91, 0), (91, 0)]:
            place = f'<w:numPr {nsdecls("w")}><w:ilvl w:val="{depth}"/><w:numId w:val="{list_id}"/></w:numPr>'
            document.add_paragraph("x")._p.get_or_add_pPr().append(parse_xml(place))
        for style in ("List Number", "List Number", "List Bullet"):
            document.add_paragraph("x", style)

    labels = ["1.", "1.1", "(i)", "(ii)", "1.2", "2.", "2.1", "7.", "8.", "1.", "2.", "-"]
    assert text_of(word(clauses)).split("\n") == [f"{label} x" for label in labels]


def test_a_parser_that_hangs_or_dies_costs_one_upload_and_blocks_no_call(org):
    def parsers():
        with suppress(psutil.Error):
            return [child for child in psutil.Process(org.server.process.pid).children() if "-P" in child.cmdline()]

    with ThreadPoolExecutor() as pool:
        upload = pool.submit(org.upload, pdf(*["A page"] * 4000))
        [parser] = eventually(parsers)
        parser.suspend()
        assert (org.call("demo/echo").status_code, org.upload(b"Text").status_code) == (200, 201)
        assert not any(name.startswith("TOLLHOUSE") for name in parser.environ())
        parser.kill()
        error = upload.result().json()["error"]
    assert (error["code"], "crashed" in error["message"]) == ("damaged_file", True)


@pytest.mark.parametrize("fault", FAULTY)
def test_a_file_that_cannot_be_read_gets_its_cause(org, fault):
    content, code, cause = FAULTY[fault]
    reply = org.upload(content, "file")
    assert (reply.status_code, reply.json()["error"]["code"]) == (400, code)
    assert cause in reply.json()["error"]["message"]
    assert org.api("GET", "/documents")["items"] == []


def test_a_file_past_a_limit_is_refused_with_the_limit(org):
    bomb = archive({"word/document.xml": bytes(101 * 1024 * 1024)})
    for content, limit in ((bomb, "100 MB"), (bytes(MAX_BYTES + 1), "30 MB"), (bytes(MAX_BYTES + 2**20), "30 MB")):
        reply = org.upload(content)
        assert (reply.status_code, reply.json()["error"]["code"]) == (413, "file_too_large")
        assert limit in reply.json()["error"]["message"]
    assert org.upload(png().ljust(MAX_BYTES, b"\0")).json()["size"] == MAX_BYTES
    assert "multipart" in org.request("POST", "/documents", {"file": "text"}).json()["error"]["message"]


def test_a_mangled_file_is_read_or_refused_and_nothing_else():
    chance, refused = random.Random(7), 0
    for sample in (pdf("One", "Two"), word("Text", [["a", "b"]]), png(), CLEAN.encode("utf-16")):
        for _ in range(40):
            content = bytearray(sample[: chance.choice([len(sample), chance.randrange(1, len(sample))])])
            for _ in range(chance.randrange(6)):
                content[chance.randrange(len(content))] = chance.randrange(256)
            try:
                text_of(bytes(content)).encode()
            except RefusedError:
                refused += 1
    assert 0 < refused < 160


def test_a_document_is_its_owners_and_the_admins(org):
    owner, other = new_member(org), new_member(org)
    path = f"/documents/{org.upload(b'Mine', token=owner.token).json()['id']}"
    assert org.api("GET", "/documents", token=other.token)["items"] == []
    for method, tail in (("GET", ""), ("GET", "/text"), ("DELETE", "")):
        assert org.request(method, path + tail, token=other.token).status_code == 404
    assert org.request("GET", path, token=new_member(org, "org_admin").token).status_code == 200
    assert [org.request("DELETE", path, token=owner.token).status_code for _ in range(2)] == [204, 404]


@pytest.mark.parametrize(
    ("content", "encoding", "text"),
    [
        (codecs.BOM_UTF8 + b"name\nM\xfcller", None, "name\nMüller"),
        (b"M\xfcller", "UTF8", "Müller"),
        ("José Müller Zoë Søren ".encode() + b"caf\xe9.", None, "José Müller Zoë Søren café."),
        ("Müller zahlt 5 €".encode()[:-1], None, "Müller zahlt 5 \ufffd"),
    ],
)
def test_utf_8_with_a_bad_or_cut_byte_is_repaired_with_a_warning(content, encoding, text):
    reading = read(ReadFile("a.txt", content, "", encoding))
    assert (reading.text, reading.encoding, len(reading.warnings)) == (text, "utf-8", 1)


def test_a_docx_reads_as_word_shows_it_with_its_changes_accepted():
    def element(name, inside="", attributes=""):
        return parse_xml(f"<w:{name} {nsdecls('w')} {attributes}>{inside}</w:{name}>")

    def edited(document):
        for text, mark in (("Rent", ""), ("", "del"), ("", "moveFrom"), ("Term and ", "del"), ("notice", "")):
            paragraph = document.add_paragraph(text, style="List Number")
            paragraph._p.pPr.append(element("rPr", mark and f"<w:{mark}/>"))
        table = document.add_table(2, 1)
        table.cell(0, 0).text, table.cell(1, 0).text = "Gone", "Kept"
        table.rows[0]._tr.insert(0, element("trPr", "<w:del/>"))
        document.styles["Strong"].font.hidden = True
        paragraph = document.add_paragraph("10")
        paragraph.add_run("6").font.superscript = True
        paragraph.add_run("hidden").font.hidden = True
        paragraph.add_run("hidden by its style", "Strong")
        paragraph.add_run(" CO", "Strong").font.hidden = False
        paragraph.add_run("2").font.subscript = True
        for code in ("F0FE", "F0A8"):
            paragraph.add_run(" ")._r.append(element("sym", attributes=f'w:font="Wingdings" w:char="{code}"'))

    assert text_of(word(edited)).split("\n") == ["1. Rent", "2. Term and notice", "Kept", "10⁶ CO₂ ☑ ☐"]
