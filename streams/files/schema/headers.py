"""Infer what a column holds from its header, in the main European languages."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

from streams.core.positions.currencies import CURRENCY_CODES

Role = Literal[
    "time", "year", "month", "day", "symbol", "label", "adjusted", "close", "price", "value",
    "bid", "ask", "open", "high", "low", "volume", "change", "return", "identifier", "other",
]  # fmt: skip

PRICE_ROLES: tuple[Role, ...] = ("adjusted", "close", "price")
"""These are in order of preference."""

# Within a role, the earlier word is preferred.
_VOCABULARY: dict[Role, str] = {
    "time": """
        opentime timeopen timestamp datetime dateandtime ts tsevent time gmttime localtime utctime
        timeutc date dt tradedate tradingdate tradingday exchangedate observationdate timeperiod
        businessdate pricedate navdate asofdate asof effectivedate snappedat transacttime tradetime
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


def _words(name: str) -> list[str]:
    letters = unicodedata.normalize("NFKD", name.replace("%", " pct ")).casefold()
    return re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))


_RANKS: dict[str, tuple[Role, int]] = {
    "".join(_words(word)): (role, rank)
    for role, words in reversed(_VOCABULARY.items())
    for rank, word in enumerate(words.split())
}


@lru_cache(maxsize=65_536)
def meaning(name: str) -> tuple[Role | None, int]:
    """Return a header's role, and its rank among that role's words. Ignore units and numbering."""
    if name in _LETTERS:
        return _LETTERS[name], 99
    bare = _words(re.sub(r"^\d{1,2}\.\s|[(\[][^)\]]*[)\]]", " ", name[:200]))
    lean = [word for word in bare if word not in _FILLERS]
    for words in (_words(name[:200]), bare, lean, [w for w in lean if w not in _PRICE_WORDS]):
        if found := _RANKS.get("".join(words)):
            return found
    return None, 0


def role_of(name: str) -> Role | None:
    return meaning(name)[0]


def with_role(names: Sequence[str], role: Role) -> list[str]:
    """Return the headers that have this role, in order of preference."""
    return sorted((name for name in names if role_of(name) == role), key=lambda n: meaning(n)[1])


def split_header(name: str) -> tuple[str, str] | None:
    """Split `AAPL.Close`, `Close_AAPL` or `('Close', 'AAPL')` into a field and a ticker."""
    text = name.replace("', '", "_").strip("()'")
    cuts = [match.span() for match in re.finditer(r"[ ._:|-]+", text[:200])]
    # The longest field first, so that `Adj Close` is not taken for the close of `Adj`.
    options = [(text[:start], text[end:]) for start, end in cuts]
    options += [(text[end:], text[:start]) for start, end in cuts]
    for field, ticker in sorted(options, key=lambda option: -len(option[0])):
        if ticker and "".join(_words(field)) in _RANKS:
            return field, ticker
    return None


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


def find(names: Sequence[str], wanted: Sequence[str]) -> str | None:
    """Return the header that matches the earliest `wanted` word, ignoring case and punctuation."""
    plain = {re.sub(r"[\W_]", "", name.lower()): name for name in reversed(names)}
    return next((plain[word] for word in wanted if word in plain), None)


def listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:30]) for name in names[:8]) + (", ..." if len(names) > 8 else "")
