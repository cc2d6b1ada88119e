"""Infer what a column holds from its header, in the main European languages."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache
from typing import Generic, Literal, TypeVar

from streams.core.positions.currencies import CURRENCY_CODES
from streams.files.table import Header, Sheet

RoleT = TypeVar("RoleT", bound=str)
Role = Literal[
    "time", "year", "month", "day", "symbol", "label", "adjusted", "close", "price", "value",
    "bid", "ask", "open", "high", "low", "volume", "change", "return", "identifier", "other",
]  # fmt: skip

PRICE_ROLES: tuple[Role, ...] = ("adjusted", "close", "price")
"""These are in order of preference."""

_VOCABULARY: dict[Role, str] = {
    "time": """
        opentime timeopen timestamp datetime dateandtime ts tsevent time gmttime localtime utctime
        timeutc date dt tradedate tradingdate tradingday exchangedate observationdate timeperiod
        businessdate pricedate navdate asofdate asof effectivedate snappedat transacttime tradetime
        cobdate cob valuationdate reportdate reportingdate
        unix unixtime unixtimestamp epoch period yyyymmdd yyyymm datadate dlycaldt datanegocio
        horafechamento datum datumzeit zeitstempel handelstag zeit uhrzeit fecha fechayhora hora
        data ora dataora heure séance jour dato tid tijd czas tarih päivämäärä päivä dátum дата
        время ημερομηνία""",
    "year": "year jahr année año anno ano jaar rok",
    "month": "month monat mois mes mese maand miesiąc",
    "day": "day tag día giorno dag dzień",
    "symbol": """
        symbol ticker tickersymbol symbols tickers sym symroot tic instrument instrumentname ric
        tckrsymb símbolo simbolo códigoinstrumento symbole symbool kürzel тикер""",
    "label": """
        pair market asset security stock code id name schemename company fund coin contract product
        wertpapier aktie nom titre nombre nome titolo naam nazwa""",
    "identifier": """
        secid isin permno cusip sedol figi wkn gvkey permco instrumentid securityid conid stockcode
        schemecode""",
    "adjusted": """
        adjclose adjustedclose closeadj closeadjusted adjusted adjprice adjustedprice
        adjustmentclose adjustedlast adjschluss bereinigterschluss bereinigterschlusskurs
        clôtureajustée coursdeclôtureajusté cierreajustado chiusuraaggiustata chiusurarettificata
        fechamentoajustado""",
    "close": """
        close closelast closing clspric pxlast prccd prccm dlyclose midclose midc settle settlement
        schluss schlusskurs clôture fermeture cierre chiusura fechamento fecho slot slotkoers
        zamknięcie zamknięcia stängningskurs slutkurs sluttkurs lukkekurs päätöskurssi záróár
        kapanış закрытие κλείσιμο""",
    "price": """
        price last lasttrade lasttraded lastsale ltp trade mid midpoint nav navpershare
        netassetvalue px prc dlyprc mthprc preçonegócio kurs letzter zuletzt preis rücknahmepreis
        dernier cours prix vl valeurliquidative último precio cotización prezzo quotazione preço
        cotação koers laatste prijs ostatnio cena senaste pris hinta şimdi fiyat цена τιμή""",
    "value": "value obsvalue indexvalue indexlevel level rate wert valeur valor valore waarde",
    "bid": "bid bestbid bidclose closebid bidc bidpx bidpx00 bids geld geldkurs",
    "ask": "ask bestask askclose closeask askc askpx askpx00 asks offer brief briefkurs",
    "open": """
        open opening eröffnung eröffnungskurs erster ouverture ouv apertura abertura otwarcie
        otwarcia prcod откр открытие""",
    "high": """
        high max hoch höchst tageshoch haut plushaut máximo máxima massimo hoog najwyższy макс
        prchd""",
    "low": """
        low min tief tiefst tagestief bas plusbas mínimo mínima minimo laag najniższy мин prcld""",
    "volume": """
        volume vol size quantity qty amount shares turnover volumen umsatz stücke volumi wolumen
        объём объем cshtrd dlyvol""",
    "change": "change chg net netchange var variation variación variazione veränderung",
    "return": """
        logreturn logreturns logret lnreturn logrendite return returns ret simplereturn dailyreturn
        dailyreturns dlyret mthret totalreturn pctchange changepct pctchg chgpct pctreturn returnpct
        returnspct pctvar varpct variationpct rendite renditepct rendement rendimiento rentabilidad
        rendimento retorno""",
    "other": """
        openint openinterest vwap count trades transactions dividends dividend stocksplits marketcap
        prevclose previousclose bidsize asksize spread side exchange currency tradeid
        sharesoutstanding netassets totalnetassets aum""",
}
# Polygon's and Binance's JSON use these keys. In capitals they are tickers.
_LETTERS: dict[str, Role] = {
    **{"t": "time", "s": "symbol", "p": "price", "q": "volume", "v": "volume"},
    **{"o": "open", "h": "high", "l": "low", "c": "close", "n": "other", "vw": "other"},
}
_FILLERS = {"in", "en", *(code.lower() for code in CURRENCY_CODES)}
_PRICE_WORDS = {
    *("price", "px", "kurs", "cours", "precio", "prezzo", "preco", "prix"),
    *("de", "di", "d"),
}


def words_of(name: str) -> list[str]:
    letters = unicodedata.normalize("NFKD", name.replace("%", " pct ")).casefold()
    return re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))


def phrase_of(name: str) -> str:
    """Spell `Actual_P&L (%)` as `actual p l pct`, for patterns to match."""
    return " ".join(words_of(name))


class Vocabulary(Generic[RoleT]):
    """The headers of one kind of table, by role. Within a role, the earlier word is preferred."""

    def __init__(self, words: Mapping[RoleT, str], fillers: Collection[str] = ()) -> None:
        self.roles, self._fillers = tuple(words), {*_FILLERS, *fillers}
        self.ranks = {
            "".join(words_of(word)): (role, rank)
            for role, listed in reversed(list(words.items()))
            for rank, word in enumerate(listed.split())
        }
        self.meaning = lru_cache(maxsize=65_536)(self._meaning)

    def _meaning(self, name: str) -> tuple[RoleT | None, int]:
        """Return a header's role and its rank there. Units and numbering are ignored."""
        name = unicodedata.normalize("NFKC", name[:200])
        bare = words_of(re.sub(r"^\d{1,2}\.\s|[(\[][^)\]]*[)\]]", " ", name))
        lean = [word for word in bare if word not in self._fillers]
        for words in (words_of(name), bare, lean, [w for w in lean if w not in _PRICE_WORDS]):
            if found := self.ranks.get("".join(words)):
                return found
        return None, 0

    def role_of(self, name: str) -> RoleT | None:
        return self.meaning(name)[0]

    def with_role(self, names: Sequence[str], role: RoleT) -> list[str]:
        """Return the headers that have this role, in order of preference."""
        found = (name for name in names if self.role_of(name) == role)
        return sorted(found, key=lambda name: self.meaning(name)[1])

    def assign(
        self,
        sheet: Sheet,
        named: Mapping[RoleT, str | None],
        fits: Callable[[RoleT, str], bool] = lambda *_: True,
    ) -> dict[RoleT, str]:
        """Give each role the column that a flag has `named`, or else the best that `fits` it."""
        chosen = {role: sheet.column(x) for role, x in named.items() if x not in (None, "none")}
        free = [name for name in sheet.names if name not in chosen.values()]
        for role in (role for role in self.roles if named.get(role) is None):
            if name := next((x for x in self.with_role(free, role) if fits(role, x)), None):
                chosen[role] = name
        return chosen


class _TapeVocabulary(Vocabulary[Role]):
    def _meaning(self, name: str) -> tuple[Role | None, int]:
        return (_LETTERS[name], 99) if name in _LETTERS else super()._meaning(name)


_TAPE = _TapeVocabulary(_VOCABULARY)
meaning, role_of, with_role = _TAPE.meaning, _TAPE.role_of, _TAPE.with_role
# These change how a tape's prices are read, and play no part in finding its table.
TAPE_EXTRAS = Vocabulary(
    {
        "currency": "currency ccy",
        "crsp_price": "prc altprc",
        "crsp_id": "permno permco",
        "order_event": "action",
    }
)


def tape_words(*roles: Role) -> str:
    return " ".join(_VOCABULARY[role] for role in roles)


def split_header(name: str) -> tuple[str, str] | None:
    """Split `AAPL.Close`, `Close_AAPL` or `('Close', 'AAPL')` into a field and a ticker."""
    text = name.replace("', '", "_").strip("()'")
    cuts = [match.span() for match in re.finditer(r"[ ._:|-]+", text[:200])]
    # The longest field first, so that `Adj Close` is not taken for the close of `Adj`.
    options = [(text[:start], text[end:]) for start, end in cuts]
    options += [(text[end:], text[:start]) for start, end in cuts]
    for field, ticker in sorted(options, key=lambda option: -len(option[0])):
        if ticker and "".join(words_of(field)) in _TAPE.ranks:
            return field, ticker
    return None


def role_and_ticker(header: Header) -> tuple[Role | None, str]:
    """The ticker is in a second row of headers, or as in `AAPL.High` or `High (AAPL)`."""
    field = unnumbered(header.field)
    if role := role_of(field):
        return role, header.ticker or qualifier(field)
    field, ticker = split_header(field) or ("", "")
    return role_of(field), header.ticker or ticker


def qualifier(name: str) -> str:
    """Return the part that `meaning` ignores, as in `Close (AAPL)` and `EUR Rate`, if any."""
    if bracketed := re.search(r"[(\[]\s*([^)\]]*?)\s*[)\]]", name):
        return bracketed[1]
    return next(
        (word for word in re.findall(r"[A-Z]+", name.upper()) if word in CURRENCY_CODES), ""
    )


def unnumbered(name: str) -> str:
    """Remove a suffix like `.1`, which pandas adds to a repeated header."""
    return re.sub(r"(?<=\D)\.\d{1,3}$", "", name)


def is_ticker(name: str) -> bool:
    return bool(re.fullmatch(r"[A-Z0-9^=._/-]{1,15}", name))


def listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:30]) for name in names[:8]) + (", ..." if len(names) > 8 else "")
