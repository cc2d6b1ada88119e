"""Choose the columns of a table of positions, and stop at one that could change the answer."""

import re
from collections.abc import Container
from dataclasses import dataclass
from typing import Literal

from forecasters.registry import suggest
from streams.core.positions.currencies import CURRENCY_CODES, code_of, major_of
from streams.errors import TailgaugeError
from streams.files.cells.kinds import MISSING
from streams.files.hints import ListHints
from streams.files.schema.headers import Vocabulary, phrase_of, tape_words
from streams.files.table import Sheet

SizeKind = Literal["weights", "quantities", "values"]
MEASURES: dict[str, SizeKind] = {"quantity": "quantities", "weight": "weights", "value": "values"}
Columns = dict[str, str]
"""By role."""

_WORDS = {
    "symbol": f"""
        {tape_words("symbol")} issuerticker emittententicker holdingticker rowlabels symbolcusip""",
    "quantity": """
        quantity quantities qty shares units contracts position anzahl quantité cantidad sharesheld
        unitsheld numberofshares noofshares sharequantity sharesparvalue sharespar sharesamount
        nominal nominale parvalue facevalue stück stückzahl menge bestand aantal quantità""",
    "weight": """
        weight weights allocation gewicht gewichtung poids peso weighting currentweight
        targetweight wt wgt w""",
    "value": """
        marketvalue exposure notional value mktval mktvalue mv currentvalue totalvalue
        positionvalue holdingvalue netexposure marktwert kurswert valeur valor endingvalue
        wert waarde""",
    "price": f"markprice marketprice currentprice shareprice {tape_words('close', 'price')}",
    "portfolio": "portfolio book account",
    "date": "date time ts asof asofdate datum fecha",
    "currency": """
        marketcurrency localcurrency tradingcurrency quotecurrency pricecurrency marktwährung
        currency ccy currencyprimary currencycode curr crncy cur währung devise divisa moneda""",
    "multiplier": """
        multiplier mult contractsize pointvalue contractmultiplier pricemultiplier multipl
        multiplikator""",
    "side": "side direction longshort buysell ls bs",
    "type": """
        instrumenttype securitytype sectype assettype producttype type kind assetcategory assetclass
        anlageklasse investmenttype vermögenswertkategorie""",
    "row_type": "datadiscriminator levelofdetail rowtype recordtype",
    "capital": "capital",
    "parent": "parent parentportfolio parentbook",
    "proxy": "proxy",
    "strike": "strike strikeprice putcall callput cp optiontype right",
    "name": f"""
        description securitydescription securityname investmentname holdingname companyname issuer
        holding holdings bezeichnung {tape_words("label").replace(" fund ", " ")} fundname""",
    "identifier": f"cusip isin identifier symbolisin symboolisin {tape_words('identifier')}",
    # A future's exposure, where its market value is zero.
    "notional": "notionalvalue nominalwert",
    # A weight that is only for show beside a value.
    "share": """
        pctofaccount pctofacct percentofaccount percentofnav pctofnav pctofnetassets
        pctofportfolio percentofportfolio pctoffund pctofassets marketvaluepct valuepct""",
    # Unlike a `date`, this is no start for the backtest if all rows have the same.
    "snapshot": """
        reportdate cobdate cob valuationdate positiondate holdingsdate businessdate
        snapshotdate effectivedate rebalancedate stichtag""",
    "account": """
        accountnumber accountid clientaccountid accountname accountno acct fundaccountnumber
        plannumber fund""",
    "base": "basecurrency fundcurrency accountcurrency reportingcurrency portfoliocurrency",
    "lot": """
        tradedate dateacquired acquired acquisitiondate purchasedate opendatetime opendate open
        holdingperioddatetime entrydate purchased""",
    "trade": """
        transactiontype transactiondescription action activity proceeds commission commissions
        commfee netamount rundate tprice priorquantity exdate paydate grossamount
        tradeid ibcommission""",
    # Of a trade, or of a future.
    "settled": "settlementdate settledate",
    "other": """
        fund amount sector exchange location country term holdingperiod costbasis costprice cost
        pricepaid pricedate maturity maturitydate expiry expiration expirationdate accrualdate
        lasttradedate lastupdated earningsdate exdividenddate dividenddate fxrate total
        rating pricingdate""",
}
VOCABULARY = Vocabulary(
    _WORDS,
    fillers=("pct", "sum", "of", "000", "000s", "k", "m", "mm", "mn", "thousands", "millions"),
)
SIDES = dict.fromkeys(("long", "buy", "bought", "kauf", "l", "b", "1"), 1.0)
SIDES |= dict.fromkeys(("short", "sell", "sold", "verkauf", "s", "-1"), -1.0)
_STAND_INS = {"value": "notional", "weight": "share", "date": "snapshot"}
_FIGURES = (*MEASURES, "price", "multiplier", "capital", "notional", "share")
_TYPES = re.compile(
    r"(equity |index |stock )?(put|call|option|opt|fop|warrant|swap|future|fut|forward|cfd|bond)s?"
)
_UNUSED = ("other", "trade", "settled", "base")


@dataclass(frozen=True, kw_only=True)
class PositionHints(ListHints):
    """Holds the user's flags for a file of positions."""

    sizes: str | None = None
    skip_unpriced: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sizes not in (None, "percent", *MEASURES.values()):
            raise TailgaugeError(
                f"The sizes of positions are weights, percent, quantities or values, not "
                f"{self.sizes!r}."
            )
        roles = [role for role in (*_WORDS, "ignore") if role not in _UNUSED]
        for role in self.columns.keys() - roles:
            raise TailgaugeError(f"--positions-column has no role {role!r}. {suggest(role, roles)}")

    @property
    def size_role(self) -> str | None:
        roles = {measure: role for role, measure in MEASURES.items()} | {"percent": "weight"}
        return roles.get(self.sizes or "")

    def count_known(self, cells: list[str]) -> int:
        named = {name.lower(): role for role, name in self.columns.items()}
        roles = [named.get(cell.lower()) or VOCABULARY.role_of(cell) for cell in cells]
        is_whole = {*roles} & {"symbol", "name", "identifier"} and {*roles} & {*MEASURES, "share"}
        return sum(map(bool, roles)) + bool(is_whole)


def words_in(sheet: Sheet, name: str) -> set[str]:
    """The column's distinct cells, in lower case."""
    cells = sheet.first.texts(name).drop_nulls().unique()
    return set(cells.str.to_lowercase()) - set(MISSING)


def choose_columns(sheet: Sheet, hints: PositionHints, priced: Container[str]) -> Columns:
    """Choose by flags, then by headers, then by cells. There may be no symbol or no size."""
    kinds, free = sheet.kinds, passed_over(sheet, {}, hints)
    named = {role: name for role, name in hints.columns.items() if role != "ignore"}
    named = {_STAND_INS[role]: "none" for role in named.keys() & _STAND_INS.keys()} | named

    # Beside symbols a fund's name is the portfolio's, and beside maturities that date is a bond's.
    unfit = ["fund name"] * bool(VOCABULARY.with_role(free, "symbol"))
    unfit += ["effective date"] * any("maturity" in phrase_of(name) for name in free)

    def fits(role: str, name: str) -> bool:
        if phrase_of(name) in unfit:
            return False
        is_worded = kinds[name] == "text" and not re.search(r"\d", "".join(words_in(sheet, name)))
        return name in free and not (role in _FIGURES and is_worded)

    columns = VOCABULARY.assign(sheet, named, fits)
    columns = {role: name for role, name in columns.items() if role not in _UNUSED}
    for name in VOCABULARY.with_role(free, "value")[1:] if "notional" not in named else ():
        if re.search("(?i)notional|exposure", name):
            columns.setdefault("notional", name)
    if "value" not in columns and "notional" in columns:
        columns["value"] = columns.pop("notional")
    if not columns.keys() & MEASURES.keys() and "share" in columns:
        columns["weight"] = columns.pop("share")
    # A flag that names a size puts it before the others.
    if wanted := hints.size_role or next(
        (x for x in MEASURES if named.get(x, "none") != "none"), None
    ):
        sizes = [
            columns.pop(x) for x in list(MEASURES)[: list(MEASURES).index(wanted)] if x in columns
        ]
        sizes += [columns[role] for role in MEASURES if role in columns]
        columns = {wanted: sizes[0]} | columns if sizes else columns
    texts = [name for name in free if kinds[name] == "text" and name not in columns.values()]
    labels = [*filter(None, map(columns.get, ("name", "identifier")))]
    labels.sort(key=lambda x: -sheet.first.cells[x].n_unique())  # An issuer's bonds share a name.
    others = [*labels, *filter(None, [columns.get("account")]), *texts]
    if "symbol" not in columns and others:
        held = {x: sum(cell in priced for cell in sheet.first.cells[x].unique()) for x in others}
        columns["symbol"] = max(others, key=held.__getitem__)
    texts += filter(None, [columns.get("type")])
    for name in (name for name in texts if name != columns.get("symbol")):
        if (role := _by_cells(name, words_in(sheet, name))) and role not in named:
            columns.setdefault(role, name)
    return columns


def _by_cells(name: str, words: set[str]) -> str | None:
    if VOCABULARY.role_of(name) not in (None, "type", "trade", *_FIGURES) or not words:
        return None
    if {word.rstrip("s") for word in words} >= {"summary", "lot"}:
        return "row_type"
    # Under an unknown header, whole words may be advice or a term for tax.
    if are_sides(words) and (VOCABULARY.role_of(name) or words in ({"l", "s"}, {"b", "s"})):
        return "side"
    return "currency" if are_currencies(words) else None


def side_of(cell: str) -> float:
    """It is 1 for `Long Stock`, -1 for a short, and 0 for no side, as `Short Term` is none."""
    first, _, rest = cell.lower().partition(" ")
    return 0.0 if re.search("term|duration", rest) else SIDES.get(first, 0.0)


def are_sides(words: set[str]) -> bool:
    sides = set(map(side_of, words))
    return -1.0 in sides and 0.0 not in sides and words not in ({"s"}, {"-1"})


def are_currencies(words: set[str]) -> bool:
    return 2 * sum(major_of(code_of(word)) in CURRENCY_CODES for word in words) > len(words)


def type_columns(sheet: Sheet, columns: Columns, hints: PositionHints) -> list[str]:
    """Any of these may say that a row is an option, a future or a short."""
    if "type" in hints.columns:
        return [columns["type"]] if "type" in columns else []
    return [
        name
        for name in passed_over(sheet, {k: x for k, x in columns.items() if k != "type"}, hints)
        if (role := VOCABULARY.role_of(name)) in ("type", "strike")
        or (role is None and any(map(_TYPES.fullmatch, words_in(sheet, name))))
    ]


def passed_over(sheet: Sheet, columns: Columns, hints: PositionHints) -> list[str]:
    ignored = sheet.columns(hints.columns["ignore"]) if "ignore" in hints.columns else []
    return [name for name in sheet.names if name not in (*columns.values(), *ignored)]
