"""What a column's name says: its *role*, such as the price or the size, and its unit or zone.

To recognise another name, add it to `_NAMES`.
"""

import re
from datetime import tzinfo
from typing import NamedTuple

from monitor.config.files import ColumnRole
from monitor.sources.files.numbers import UNCLEAR_UNIT
from monitor.sources.files.zones import named_zone

# An order system writes a fill's price and size beside its order's, which are named plainly.
_FILL_PRICES = (
    "tradeprice executionprice execprice execpx fillprice fillpx filledprice executedprice "
    "tradedprice dealprice lastpx"
)
_FILL_SIZES = (
    "lastqty lastshares fillqty fillquantity fillsize execqty executedquantity executedqty "
    "filledqty filledquantity"
)
# The names of each role, in lower case without punctuation. Of several, the earliest wins.
_NAMES: dict[ColumnRole, str] = {
    "timestamp": "executedat executiontimestamp executiondatetime tradetimestamp tradedatetime "
    "exectimestamp execdatetime timestamp datetime dateandtime tradedat executed transacttime ts",
    "date": "tradeexecutiondate trdexctndt executiondate execdate tradedate date dates",
    "time": "tradeexecutiontime trdexctntm executiontime exectime tradetime time",
    "price": f"{_FILL_PRICES} avgfillprice averagefillprice avgpx price reportedprice rptdpr "
    "lastsaleprice lastprice pxlast tradepx px last",
    "symbol": "symbol tracesymbol issuesymbolidentifier bondsymid ticker sym instrument security "
    "securityname securitydescription securityid tba",
    "cusip": "cusip cusipid cusipnumber isin",
    "coupon": "coupon couponrate cpn",
    "settlement": "tradesettlementdate settlementdate stlmntdt settledate settleson settlement "
    "settle settlementmonth settlemonth",
    "size": f"{_FILL_SIZES} size tradesize quantity qty reportedtradevolume entrdvolqt "
    "asciirptdvoltx volume vol face facevalue faceamount par paramount parvalue notional origface "
    "originalface currentface nominal tradeqty tradequantity tradevolume enteredvolumequantity "
    "amount",
    "trade_id": "tradeid referencenumber msgseqnb messagesequencenumber executionid execid "
    "transactionid tradenumber tradeno traderef id",
    "original_id": "originalid originaltradeid origtradeid priorreferencenumber "
    "originalreferencenumber origmsgseqnb originalmessagesequencenumber origid execrefid",
    "status": "tradestatus trcst status",
    "modifier": "modifier trademodifiercode trademodifier3 salecndtncd salecondition3 trdmod3 "
    "salecondition conditions condition",
    "second_modifier": "2ndmodifier secondmodifier modifier2 trademodifier2code trademodifier4 "
    "salecndtn2cd salecondition4 salecondition2 trdmod4",
    "as_of": "asof isasof asofcd asofindicator",
    "special": "special specialpriceflag specialprice specialpriceindicator spcltrdfl isspecial",
    "side": "side reportingpartysidecode reportingpartyside rptsidecd buysell buysellindicator bs",
    "reporting_party": "reportingpartytype reportingpartytypecode reportingparty rptgpartytype",
    "contra_party": "contrapartytype contrapartytypecode contraparty contrapartyindicator",
    "product": "subproduct subproducttype subprdct",
}
TIME_ROLES: tuple[ColumnRole, ...] = ("timestamp", "date", "time")

# What may follow a name, as in "Time (UTC)" or "Size (MM)".
_SIZE_UNITS = (
    dict.fromkeys(("mm", "mn", "mil", "mln", "mio", "million", "millions"), "MM")
    | dict.fromkeys(("k", "000s", "000", "1000s", "thousands"), "K")
    | {"bn": "BN", "m": UNCLEAR_UNIT, "": ""}
)
_PRICE_UNITS = ("32nds", "decimal", "points", "usd")
_TIME_UNITS = ("s", "ms", "us", "ns", "epoch", "unix")
_RUN_ON_SUFFIX = re.compile(r"(utc|gmt|e[sd]?t|ny|newyork|eastern|london|mm|000s?|32nds|usd)$")


class KnownName(NamedTuple):
    role: ColumnRole
    rank: int  # its place among the names for that role


_KNOWN = {
    name: KnownName(role, rank)
    for role, names in _NAMES.items()
    for rank, name in enumerate(names.split())
}


def header_key(name: str) -> str:
    """A name in lower case without spaces or punctuation, which is how names are compared."""
    return re.sub(r"[\W_]+", "", name.casefold()) or name.strip()


def name_keys(names: str) -> list[str]:
    """The keys of names that are separated by spaces, as in a layout's declaration."""
    return list(map(header_key, names.split()))


def name_words(name: str) -> list[str]:
    """The words of a name, in lower case.

    >>> name_words("isCancelled_fl"), name_words("Volume(M)")
    (['is', 'cancelled', 'fl'], ['volume', 'm'])
    """
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def splits(name: str) -> list[tuple[str, str]]:
    """The ways to split a name into a stem and an ending, with the longest ending first.

    >>> splits("Orig Face (MM)")[:2]
    [('Orig', 'Face (MM'), ('Orig Face', 'MM')]
    """
    if len(name) > 80:
        return []
    cuts = re.finditer(r"(?<=\w)[\s_(\[,$-]+|(?<=[a-z])(?=[A-Z])", name)
    ways = [(name[: cut.start()], name[cut.end() :].strip(" )]")) for cut in cuts]
    if run_on := _RUN_ON_SUFFIX.search(key := header_key(name)):
        ways.append((key[: run_on.start()], run_on[0]))
    return ways


def usual_role(name: str) -> KnownName | None:
    """The role that a name has in any layout, even with a zone or a unit after it."""
    stems = [stem for stem, ending in splits(name) if _may_follow(stem, ending)]
    return next((_KNOWN[key] for key in map(header_key, [name, *stems]) if key in _KNOWN), None)


def _may_follow(stem: str, ending: str) -> bool:
    """Whether an ending suits the role of its stem, as a zone suits a time."""
    role = known.role if (known := _KNOWN.get(header_key(stem))) else None
    if role in TIME_ROLES:
        return ending.casefold() in _TIME_UNITS or bool(_zone(ending))
    if role == "size":
        return _size_unit(ending) is not None
    return role == "price" and header_key(ending) in _PRICE_UNITS


def zone_of(name: str) -> tzinfo | None:
    """The zone that a name states, as "Time (UTC)" does."""
    return next(filter(None, (_zone(ending) for _, ending in splits(name))), None)


def _zone(ending: str) -> tzinfo | None:
    return None if ending.isdecimal() else named_zone(ending)  # Time 2 is not two hours east


def size_unit_of(name: str) -> str:
    """The unit that a name states, such as "MM" for "Size (MM)". It is empty if there is none."""
    units = (_size_unit(ending) for _, ending in splits(name))
    return next((unit for unit in units if unit is not None), "")


def _size_unit(ending: str) -> str | None:
    words = (word for word in name_words(ending) if word not in ("in", "usd", "us", "face"))
    return _SIZE_UNITS.get("".join(words))


def without_unit(name: str) -> str:
    """The key of a name, without the unit of a size or a price that may follow it."""
    for stem, ending in splits(name):
        if _size_unit(ending) is not None or header_key(ending) in _PRICE_UNITS:
            return header_key(stem)
    return header_key(name)


def is_of_the_trade(name: str) -> bool:
    """Whether a name says that its time is the trade's own, and not a report's or an export's."""
    return bool(re.search("exec|exctn|trade|transact", header_key(name)))


def is_of_a_fill(name: str) -> bool:
    """Whether a name is that of a fill's price or size, such as LastPx or LastQty."""
    return without_unit(name) in f"{_FILL_PRICES} {_FILL_SIZES}".split()
