"""Recognise who wrote a table, and hold what is particular to each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from labctl.files.headings import key
from labctl.files.vocabulary import Role


@dataclass(frozen=True)
class Vendor:
    name: str
    marks: str = ""  # a pattern in the lines above the table
    signatures: Sequence[str] = ()  # any one set of headings, as keys
    own_names: Mapping[str, Role] = field(default_factory=dict)
    month_first: bool = False  # whatever the computer's locale
    settled: bool = True  # its signs, and the units that it leaves out, never vary


BDF = Vendor(
    "bdf",
    signatures=(
        "testtimes voltagev currenta",
        "testtimesecond voltagevolt currentampere",
        "testtimemillisecond voltagevolt currentampere",
    ),
)
PLAIN = Vendor("table", settled=False)
NEWARE = Vendor(
    "neware",
    signatures=(
        "datapoint totaltime",
        "datapoint cumulativetime",
        "datapoint steptype",
        "recordindex status",
        "recordnumber status",
        "recordid realtime",
        "absolutetime",
        "数据序号",
        "绝对时间",
        "recordid rtc",
    ),
    settled=False,
)
BIOLOGIC = Vendor(
    "biologic",
    r"(EC|BT)-Lab ASCII",
    ("times ewev", "times ecellv", "freqhz rezohm imzohm cyclenumber"),
    {"mode": "step"},  # one sequence holds a current, a voltage and a rest
    month_first=True,
)
GAMRY = Vendor("gamry", r"^EXPLAIN|^Z?CURVE\d*\s+TABLE", ("pt zreal zimag",))
ZVIEW = Vendor("zview", r"ZPlot|ZView|Z60W", ("z'a z''b",))
PALMSENS = Vendor("palmsens", r"PSTrace|PalmSens", ("freqhz negphase",), settled=False)

_VENDORS = (
    BIOLOGIC,
    GAMRY,
    Vendor("autolab", r"Z60W|Autolab", ("frequencyhz z'ω z''ω index", "we1potentialv")),
    ZVIEW,
    Vendor("chi", r"A\.C\. Impedance|Instrument Model:\s*CHI"),
    PALMSENS,
    Vendor("basytec", r"Basytec", ("dataset line command",), {"line": "step"}),
    Vendor("novonix", r"Novonix", ("runtimeh potentialv",)),
    Vendor(
        "digatron",
        r"^Measurement ID|Digatron",
        ("progtime", "programdurations", "programdurationms", "schritt zustand", "ahaccuah"),
    ),
    Vendor(
        "landt",
        r"\bLANDt?\b|LANHE",
        ("channelindex datetimeisostring", "systime", "stepstate", "系统时间"),
        settled=False,
    ),
    Vendor("maccor", r"Maccor|Today's Date", ("dpttime", "rec cyc", "rec cyclec"), settled=False),
    NEWARE,
    Vendor(
        "arbin",
        r"Arbin",
        ("datapoint stepindex cycleindex", "datetime stepindex cycleindex"),
    ),
    BDF,
)


def identify(headings: Sequence[str], preamble: Sequence[str]) -> Vendor:
    keys = {key(heading) for heading in headings}
    above = "\n".join(preamble)
    for vendor in _VENDORS:
        if vendor.marks and re.search(vendor.marks, above, re.MULTILINE | re.IGNORECASE):
            return vendor
    for vendor in _VENDORS:
        if any(keys.issuperset(signature.split()) for signature in vendor.signatures):
            return vendor if vendor is not BDF or _spelt_as_bdf(headings) else PLAIN
    return PLAIN


def _spelt_as_bdf(headings: Sequence[str]) -> bool:
    return any(re.search(r"current\s*/|current.ampere", text, re.IGNORECASE) for text in headings)
