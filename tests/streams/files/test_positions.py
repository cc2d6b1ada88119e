"""Files of positions give the book that they describe, or say why they cannot."""

import csv
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import tailgauge
from streams.errors import TailgaugeError
from streams.files.hints import Hints
from tailgauge.settings import make_settings
from tests.support import exports
from tests.support.books import direct
from tests.support.exports import CLOSES, PRICES, STOCKS, TAPE
from tests.support.processes import in_process, succeed
from tests.support.tapes import weekdays

HEAD = "symbol,quantity"
CASH = {"cash:USD": 500}


@pytest.fixture(scope="module")
def tape():
    return make_settings(positions={"KLM": 5}).read_tape([TAPE], Hints())


@pytest.fixture
def read(tmp_path, tape):
    """Give the last sizes of the first portfolio, and all that was said in cautions."""

    def read(content, name="BOOK.csv", tape=tape, **settings):
        file = tmp_path / name
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        settings = make_settings(positions=file, **{"base_currency": "USD"} | settings)
        found = settings.portfolios(tape, awaits_tape=False)
        held = next(iter(found.books.values()))[-1]
        scale = held.capital if held.is_capital_implied else 1.0
        sizes = {symbol: size * scale for symbol, size in held.sizes.items()}
        return pytest.approx(sizes), " ".join((*found.cautions, *found.unpriced))

    return read


BROKERS = {
    "INTERACTIVE_BROKERS": (STOCKS | {"MESH4": 10}, ""),
    "FLEX": (STOCKS, ""),
    "SCHWAB": (STOCKS | CASH | {"BRK-B": 5}, "'BRK/B' as 'BRK-B'"),
    "FIDELITY": (STOCKS | CASH | {"912828ZZ9": 100}, ""),
    "VANGUARD": (STOCKS | CASH, ""),
    "ETRADE": (STOCKS | CASH, ""),
    "MERRILL": (STOCKS | CASH, ""),
    "MERRILL_SCREEN": (STOCKS | CASH, ""),
    "ISHARES": ({"KLM": 200, "BRK-B": 5, "7001.T": 100, "MESH4": 5, "cash:USD": 2100}, "'BRKB'"),
    "SPDR": ({"KLM": 200, "BRK-B": 5} | CASH, "'BRK.B' as 'BRK-B'"),
    "ARK": ({"KLM": 200} | CASH, ""),
}


@pytest.mark.parametrize("name", BROKERS)
def test_an_export_gives_its_holdings(read, name):
    sizes, said = read(getattr(exports, name))
    assert (sizes, BROKERS[name][1] in said, said.count("BOOK.csv:")) == (
        BROKERS[name][0],
        True,
        bool(BROKERS[name][1]),
    )


@pytest.mark.parametrize("name", BROKERS)
def test_it_does_so_from_a_spreadsheet_and_with_no_tape(read, name):
    rows = list(csv.reader(io.StringIO(getattr(exports, name).lstrip("\ufeff"))))
    text = io.StringIO()
    csv.writer(text, delimiter=";").writerows([*x, *[""] * (20 - len(x))] for x in rows)
    assert read(text.getvalue().encode("utf-16"))[0] == BROKERS[name][0]
    unspelt = read(getattr(exports, name), tape=None, rates=["JPY=X"])[0].expected
    assert sorted(unspelt.values()) == pytest.approx(sorted(BROKERS[name][0].values()))


WEIGHTS = {"KLM": 0.7, "NOP": 0.3}
MIXED = "symbol,quantity,value,ccy\nKLM,200,16000,USD\nTIN.L,100,150000,GBp\n"
VALUED = "symbol,quantity,price,value\nKLM,200,80,16000\n"
SHORTS = {"KLM": -2, "NOP": -1}
BONDS = "KLM,200,2046-02-01,2019-05-13\nNOP,-400,2045-11-15,2021-05-13\n"
ONLY_LOTS = "KLM,200,80,1,1,1\n 01/15/2023,150,80,1,1,1\n 02/16/2023,40,80,1,1,1\n --,10,80,1,1,1\n"
PRICE_DATES = "KLM,150,2024-02-02,20230105\nKLM,50,2024-02-02,20230206\nNOP,-400,2024-02-03,\n"
FUND = "ticker,name,asset class,market value,quantity,price,market currency\n"


@pytest.mark.parametrize(
    ("text", "sizes", "says"),
    [
        # An optimiser's weights, and dates by tickers.
        (",0\nKLM,0.7\nNOP,0.3\n", WEIGHTS, ""),
        ('"x"\n"KLM",0.7\n"NOP",0.3\n', WEIGHTS, ""),
        ('"","ticker","w"\n"1","KLM",0.7\n"2","NOP",0.3\n', WEIGHTS, ""),
        ('"x"\n"KLM" 0.7\n"NOP" 0.3\n"SUM" 0\n', WEIGHTS | {"SUM": 0}, ""),
        ("KLM\t0.7\nNOP\t0.3\n", WEIGHTS, ""),
        ("KLM,NOP\n0.7,0.3\n", WEIGHTS, ""),
        ('{"KLM": 0.7, "NOP": 0.3}', WEIGHTS, ""),
        (",max_sharpe,min_vol\nKLM,0.7,0.5\nNOP,0.3,0.5\n", WEIGHTS, ""),
        ("date,KLM,NOP,SUM\n2024-01-02,0.5,0.4,0.1\n2024-02-01,0.7,0.3,\n", WEIGHTS, ""),
        ("ticker,2024-01-02,2024-02-01\nKLM,0.5,0.7\nNOP,0.5,0.3\n", WEIGHTS, ""),
        (",KLM,NOP\n2024-01-02,1,5\n2024-02-01,200,-400\n", STOCKS, "taken as quantities"),
        (",KLM,cash\n2024-01-02,16000,500\n", {"KLM": 16000} | CASH, "taken as values"),
        ("date,KLM,NOP,Remarks\n2024-01-02,0.7,0.3,rebalanced\n", WEIGHTS, ""),
        (",KLM,NOP,Total\n2024-01-02,0.7,0.3,1\n", WEIGHTS, ""),
        (",KLM,NOP\nweights,0.7,0.3\n", WEIGHTS, ""),
        (",KLM,NOP\n2024-01-02,0.7,0.3\n2024-02-01,,\n", WEIGHTS, "Dates with no sizes"),
        ("symbol,x\nKLM,0.016\nNOP,0.01\n", {"KLM": 0.016, "NOP": 0.01}, "taken as weights"),
        (",MV,MAD,CVaR\nKLM,0.7,0.5,0.1\nNOP,0.3,0.5,0.9\n", WEIGHTS, ""),
        (",MV,MAD\nKLM,0.7,0.5\nNOP,0.3,0.5\nTotal,1,1\n", WEIGHTS, "as weights"),
        (f"{HEAD},multiplier\nKLM,1,1\n", {"KLM": 1}, ""),
        (",KLM,USDOLLAR\n2024-01-02,0,1\n2024-02-01,0.7,0.3\n", {"KLM": 0.7, "cash:USD": 0.3}, ""),
        (",KLM\n2024-01-02,0\n2024-01-03,0\n2024-01-04,100%\n", {"KLM": 1}, "On 2 of its dates"),
        # Percent.
        ("symbol,weight\nKLM,70\nNOP,30\n", WEIGHTS, ""),
        ("symbol,weight %\nKLM,0.7\nNOP,0.3\n", WEIGHTS, "taken as fractions"),
        ("name,symbol,weight\nK,KLM,7\nN,NOP,3\n", {"KLM": 0.07, "NOP": 0.03}, "taken as percent"),
        ("symbol,weight\nKLM,7\nNOP,3\n", {"KLM": 7, "NOP": 3}, "sizes=percent"),
        # Totals.
        (f"{HEAD}\nTotal,-200\nKLM,200\nNOP,-400\n", STOCKS, ""),
        (f"{HEAD}\nKLM,200\nNOP,-400\n,-200\n", STOCKS, ""),
        (f"{HEAD}\nKLM,200\nNOP,-400\nGrand Total,900\n", STOCKS, "900 at line 4, for -200"),
        (f"{HEAD}\nKLM,200\nSUM,200\n", {"KLM": 200, "SUM": 200}, ""),
        ("Row Labels,A,B\nKLM,0.7,0.5\nNOP,0.3,0.4\nGrand Total,1,0.9\n", WEIGHTS, "as weights"),
        ("Row Labels,Sum of Quantity\nKLM,200\nNOP,-400\nGrand Total,-200\n", STOCKS, ""),
        (f"book,{HEAD}\nA,KLM,200\n,NOP,-400\nA Total,,-200\n", STOCKS, "take that above: NOP"),
        (f"{HEAD}\nKLM,200\nNOP,-400\nAll,-200\n", STOCKS, ""),
        (f"account name,{HEAD}\nA,KLM,150\nB,KLM,50\nAll Accounts,KLM,200\n", {"KLM": 200}, ""),
        # Lots and repeats.
        (f"date,{HEAD}\n2024-01-02,NOP,5\n2024-02-01,KLM,9\n", {"KLM": 9}, "dates of purchase"),
        (f"{HEAD},ex-div date\nKLM,200,2023-01-05\nNOP,-400,2023-02-06\n", STOCKS, ""),
        (f"{HEAD},acquired\nKLM,200,\nKLM,150,2023-01-05\nKLM,50,2023-02-06\n", {"KLM": 200}, ""),
        (f"{HEAD},acquired\nKLM,100,2023-01-05\nKLM,100,2023-02-06\n", {"KLM": 200}, ""),
        (f"{HEAD}\nKLM,200\nKLM,150\nKLM,50\n", {"KLM": 400}, "sum of their symbol's others"),
        (f"{HEAD},x\nKLM,200,Summary\nKLM,150,Lot\n", {"KLM": 200}, "do not add up"),
        (f"{HEAD},price,a,b,c\n{ONLY_LOTS}", {"KLM": 200}, ""),
        (f"{HEAD},date,purchased\n{PRICE_DATES}", STOCKS, ""),
        (f"{HEAD},date,expiry\n{PRICE_DATES}", None, "dates of purchase or of prices"),
        # Shorts.
        (f"{HEAD}\nLong Positions\nKLM,200\nShort Positions\nNOP,400\n", STOCKS, ""),
        (f"{VALUED}NOP,400,25,-10000\n", STOCKS, ""),
        (f"{HEAD},value\nKLM,200,16000\nNOP,400,(10000)\n", STOCKS, ""),
        (f"{HEAD},price,value,type\nKLM,2,80,-160,CFD\nNOP,1,25,-25,future\n", SHORTS, ""),
        (f"{HEAD},term\nKLM,200,Short\nNOP,-400,Long\n", STOCKS, ""),
        ("symbol,position,shares\nKLM,Long,200\nNOP,Short,400\n", STOCKS, ""),
        (f"{HEAD},type\nKLM,200,Buy\nNOP,400,Sell\n", STOCKS, ""),
        (f"{HEAD},action\nKLM,200,Buy\nNOP,400,Sell\n", STOCKS, ""),
        (f"Long\n{HEAD}\nKLM,200\n\nShort positions\n{HEAD}\nNOP,400\n", STOCKS, ""),
        (f"{HEAD}\nKLM,200\nSecurities Sold Short\nNOP,400\n", STOCKS, ""),
        (f"{HEAD}\nNOP,-400\nShort Duration\nKLM,200\n", STOCKS, ""),
        (f"{HEAD},gain term\nKLM,200,Short\nNOP,-400,Long\n", STOCKS, ""),
        (f"{HEAD},side\nKLM,200,Long Stock\nNOP,400,Short Stock\n", STOCKS, ""),
        ("symbol,long,short\nKLM,200,\nNOP,,400\n", STOCKS, "taken as quantities"),
        ("symbol,long quantity,short quantity\nKLM,200,0\nNOP,0,400\n", STOCKS, ""),
        # The file against itself, and against the tape.
        (f"{VALUED}MESH4,2,5000,50000\n", {"KLM": 200, "MESH4": 10}, ""),
        (f"{VALUED}912828ZZ9,10000,95,9630\n", {"KLM": 200, "912828ZZ9": 100}, ""),
        (f"{VALUED}NOP,100,25,3500\n", {"KLM": 200, "NOP": 100}, "valued at 1.4 times"),
        (f"{VALUED}TIN.L,100,15,1500\n", {"KLM": 200, "TIN.L": 1}, "as with pence"),
        (f"{HEAD},value\n912828ZZ9,10000,9500\n", {"912828ZZ9": 100}, "a bond's face"),
        (f"{HEAD},value\nMESH4,2,50000\n", {"MESH4": 2}, "MESH4 at 10,000 for 50,000"),
        (f"{HEAD},price\nKLM,200,320\n", {"KLM": 200}, "KLM at 16,000 for 64,000"),
        (f"{HEAD},weight\nKLM,200,.4\nNOP,640,.4\nMESH4,1,.9\n", None, "MESH4 at 5,000"),
        (f"{HEAD},price,value,ccy\nTIN.L,100,1500,1875,GBp\n", {"TIN.L": 100}, ""),
        (f"{HEAD},type\nMESH4,2,future\n", {"MESH4": 2}, "with no multiplier"),
        ("symbol,value ($000)\nKLM,16\n", {"KLM": 16000}, ""),
        ("In thousands\nsymbol,value\nKLM,16\n", {"KLM": 16000}, ""),
        ("symbol,market value $000\nKLM,16\n", {"KLM": 16000}, ""),
        ("symbol,MV USD mm\nKLM,0.016\n", {"KLM": 16000}, ""),
        (f"{HEAD}\nMESH4,2\n", {"MESH4": 2}, "with no multiplier"),
        (f"{HEAD},product\nKLM,2,Index Futures Contract\n", {"KLM": 2}, "with no multiplier"),
        (f"{HEAD},name\nKLM,2,Short-Term Futures ETF\nNOP,1,Future plc\n", None, ""),
        (f"{HEAD}\nKLM,200\n7001.T,100\n", None, "several markets"),
        (f"{HEAD},value\nKLM,200,16000\nNOP,400,11000\n", None, "NOP at 10,000 for 11,000"),
        (f"{HEAD},value\nKLM,200,16800\nNOP,400,11000\n", None, ""),
        (f"{HEAD},value\nKLM,200,16000\nNOP,0,11000\n", None, "a value and no quantity"),
        (f"{HEAD}\nKLM,200\nSOLD,0\n", {"KLM": 200}, ""),
        (f"{MIXED}Total,,17875,USD\n", None, ""),
        (f"{MIXED}Total,,27875,USD\n", None, "27,875 at line 4"),
        ("symbol,value (kUSD)\nKLM,16\n", {"KLM": 16000}, ""),
        ("cusip,face value\n912828ZZ9,10000\n", {"912828ZZ9": 100}, "per 100"),
        (f"{HEAD},price,market value,notional\nMESH4,2,5000,0,50000\n", {"MESH4": 10}, ""),
        ("symbol,type,market value,notional\nMESH4,Future,12,50000\n", {"MESH4": 50000}, ""),
        ("symbol,contracts\nMESH4,2\n", {"MESH4": 2}, "with no multiplier"),
        ("symbol,target weight,current weight\nKLM,0.1,0.7\nNOP,0.9,0.3\n", WEIGHTS, ""),
        (f"{HEAD},name,price,value\nKLM,2,K ETF,80,1600\n", {"KLM": 20}, "valued at 10 times"),
        (f"{HEAD},value,ccy\nTIN.L,100,1875,GBP\n", {"TIN.L": 1}, "as with pence"),
        (f"{VALUED}Futures Positions Market Value,--,--,$0.00\n", {"KLM": 200}, ""),
        (f"{VALUED}GONE,3,0,0\n", {"KLM": 200}, "left out: GONE"),
        (f"{HEAD},delta dollars,contract rate\nKLM,200,16000,0\n", {"KLM": 200}, ""),
        ("Symbol,Menge,Multipl.,Wert\nMESH4,2,5,50000\n", {"MESH4": 10}, ""),
        ("Symbol/CUSIP,Quantity,Price,Ending Value\n912828ZZ9,100,95,95\n", {"912828ZZ9": 1}, ""),
        (f"{HEAD},p/e multiple\nKLM,200,17\n", {"KLM": 200}, ""),
        (f"{HEAD},name,price,value\nMESH4,2,Stock Index,5000,50000\n", {"MESH4": 10}, ""),
        (f"{VALUED}NOP,40,25,1000\nTOTAL,240,70.83,17000\n", {"KLM": 200, "NOP": 40}, ""),
        (f"{HEAD},maturity,effective date\n{BONDS}", STOCKS, ""),
        (f"symbol,weight\nKLM,0.0\n\n{HEAD},weight\nKLM,2,0.0\n", {"KLM": 2}, ""),
        (f"{HEAD}\nKLM,2\n\n{HEAD},IBCommission\nKLM,5,80\n", {"KLM": 2}, ""),
        # Cash in other currencies.
        (f"{FUND}KLM,K,Equity,80,1,80,USD\nUSD,US,Cash,400,500,80,USD\n", {"KLM": 1} | CASH, ""),
        (f"{HEAD},value (USD),ccy\nKLM,1,80,USD\nCash,,500,GBP\n", {"KLM": 1, "cash:GBP": 400}, ""),
        (f"{VALUED}USD,1,500,500\n", {"KLM": 200} | CASH, ""),
        (f"{FUND}KLM,K,Equity,80,1,80,USD\nUSD,US,Cash,500,5,100,USD\n", {"KLM": 1} | CASH, ""),
        (f"{HEAD},name,ccy\nKLM,1,K,USD\nUSD,500,USD/GBP,USD\n", {"KLM": 1} | CASH, ""),
        (f"{FUND}GBP,GBP/USD,FX,-7,400,1,USD\n", {"cash:GBP": 400}, "FX forwards"),
        (f"NAV\nasset class,total\nCash,500\n\n{HEAD}\nKLM,2\n", {"KLM": 2}, "list cash"),
        # Names.
        (f"{HEAD}\nKLM UW,200\nNOP US Equity,-400\n", STOCKS, "'KLM UW' as 'KLM'"),
        (f"{HEAD},name,price\nKLM,1,first buy,80\nKLM,1,on a dip,60\n", {"KLM": 2}, "KLM at 80"),
        (f"{HEAD}\nKLM !  Executed Buy,200\n", {"KLM": 200}, "as 'KLM'"),
        (f"fund name,{HEAD},value\nCash Plus,T 4 2034,100,98\n", None, "tape does not have"),
        (f"{HEAD},market currency\nKLM,2,U.S. Dollar\n", {"KLM": 2}, ""),
        ("Ticker,KLM,NOP,X,Y,W\n2024-01-02,0.7,0.3,,,\n", WEIGHTS, ""),
        ("fund,weight\nKLM,0.7\nNOP,0.3\n", WEIGHTS, ""),
        ("symbol,quantity \uff08held\uff09,ccy\nKLM,5,\uff35\uff33\uff24\n", {"KLM": 5}, ""),
        (f"{HEAD}\nklm,150\n\uff2b\uff2c\uff2d,50\nN\u200bOP,-400\n", STOCKS, ""),
        (f"book,{HEAD}\nCaf\u00e9,KLM,200\nCAFE\u0301,NOP,-400\n", STOCKS, "taken for one"),
        ("cusip,symbol,quantity\n1,KLM,200\n912828ZZ9,,5\n", {"KLM": 200, "912828ZZ9": 5}, ""),
        # Other tables and rows.
        (
            f"{HEAD}\nKLM,2\n\nForex Balances\nCurrency,Description,Quantity,Value in USD\n"
            "USD,GBP,400,500\nTotal,,,500\n",
            {"KLM": 2, "cash:GBP": 400},
            "",
        ),
        ("x,1\n" * 700 + f"\nname,sector,isin,{HEAD}\nK,T,1,KLM,2\n", {"KLM": 2}, ""),
        (f"{HEAD}\nKLM,200\n\nClosed Positions\n{HEAD}\nNOP,5\n", {"KLM": 200}, ""),
        (f"fund name,shares\nKLM,200\n\naction,name,{HEAD}\nBuy,K,KLM,5\n", {"KLM": 200}, ""),
        (f"{HEAD}\nKLM,200\n\nDividend stocks\n{HEAD}\nNOP,-400\n", STOCKS, ""),
        (f"{HEAD}\nKLM,2\n\nFutures\n{HEAD},settle date\nMESH4,2,2024-03-15\n", None, "MESH4"),
        (f"BOF,U1\nBOS,POST,x\n{HEAD}\nKLM,200\nEOS,POST,1,16000\nEOF,U1,6\n", {"KLM": 200}, ""),
        (f"Trades\n{HEAD}\nKLM,5\n\nHoldings\n{HEAD}\nKLM,200\n", {"KLM": 200}, ""),
        (f"{HEAD},price\nKLM,200,80\n,,5\nRate,,1.25\n", {"KLM": 200}, "Rows with figures"),
        (f"{HEAD},trade date,action\nKLM,200,2023-01-05,Buy\n", {"KLM": 200}, "look like trades"),
        (f"{HEAD},report date\nKLM,5,2024-01-02\nKLM,200,2024-02-01\n", {"KLM": 200}, ""),
    ],
)
def test_it_is_read_right_or_the_doubt_is_named(read, text, sizes, says):
    found, said = read(text)
    assert (found == (sizes or found.expected), says in said, bool(said)) == (
        True,
        True,
        bool(says),
    ), (found, said)


@pytest.mark.parametrize(
    ("text", "says", "remedy", "sizes"),
    [
        (f"{HEAD},snap\nKLM,5,2024-01-02\nKLM,9,2024-02-01\n", "may be the date", "date=snap", 9),
        (f"{HEAD},lot size\nKLM,3,50\n", "may be the multiplier", "multiplier=lot size", 150),
        (f"{HEAD},price factor\nKLM,3,50\n", "may be the multiplier", "ignore=price factor", 3),
        (f"{HEAD},units per contract\nKLM,3,50\n", "may be the multiplier", "multiplier=3", 150),
        (f"{HEAD},sign\nKLM,3,-1\nNOP,3,1\n", "may be the side", "side=sign", -3),
        (f"{HEAD},view\nKLM,3,Sell\nNOP,3,Buy\n", "may be the side", "ignore=view", 3),
        (f"{HEAD},closing quantity\nKLM,3,50\n", "may be the quantity", "quantity=3", 50),
        (f"{HEAD},fx rate\nKLM,3,0.007\n", "has exchange rates", "ignore=3", 3),
        (f"{HEAD},status\nKLM,3,Closed\n", "some rows are closed", "ignore=3", 3),
        ("symbol,market value,notional\nKLM,12,500\n", "far above", "value=notional", 500),
        (
            f"trade date,{HEAD}\n"
            + "".join(f"2024-01-0{x},KLM,{x}\n2024-01-0{x},NOP,1\n" for x in "23"),
            "may be the date",
            "date=1",
            3,
        ),
        (
            "way,symbol,weight\nA,KLM,0.7\nA,NOP,0.3\nB,KLM,0.1\nB,NOP,0.9\n",
            "may be the portfolio",
            "portfolio=way",
            0.7,
        ),
        (f"{HEAD},short qty\nKLM,3,50\n", "may be the side", "ignore=3", 3),
        ("symbol,weight (old),weight (new)\nKLM,1,0.5\n", "may be the weight", "weight=3", 0.5),
        (f"{VALUED[:-6]}112\n", "0.007 times.*value=none", "value=none", 200),
        (f"{HEAD},style\nKLM,3,Put\n", "of the type 'Put'", "type=none", 3),
        (f"{HEAD},name\nKLM,3,CALL KLM $90 EXP 03/15/24\n", "an option", "name=none", 3),
        ("what,held\nKLM,300\nNOP,1\n", None, "quantity=held", None),
        ("symbol,quantity,weight\nKLM,,0.5\n", "is no size", "quantity=none", 0.5),
    ],
)
def test_a_column_that_could_change_the_answer_is_asked_about(read, text, says, remedy, sizes):
    if says:
        with pytest.raises(TailgaugeError, match=says):
            read(text)
    found, said = read(text, positions_columns=[remedy])
    assert (found.expected["KLM"], said) == (sizes or 300, "")


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (f"{HEAD}\nKLM,1,200\n", "line 2: there are 3 fields"),
        (f"{HEAD}\nKLM,2OO\nNOP,1\n", "line 2: '2OO' in column 'quantity' is not a number"),
        (f"{HEAD},value\nKLM,200,1\nNOP,--,900\n", "line 3.*is no size"),
        (f"{HEAD}\nKLM,200\n,7\n", "line 3.*must be filled in"),
        (f"{FUND}KLM,Kiln,,80,1,80,USD\nKLM,Air,,36,9,4,USD\n", "'Kiln' at line 2 and 'Air'"),
        ("symbol,weight\nSUM,100\n\nsymbol,weight\nKLM,60\nNOP,40\n", "each add up to 100%"),
        (f"{HEAD},value\nKLM,2,160\nNOP,,0\n", "is no size"),
        (f"{HEAD},market currency\nKLM,2,Thai Baht\n", "is no currency"),
        (f"date,{HEAD}\n2024-01-02,KLM,2\n2024-02-01,cash,160\n", "only cash at 2024-02-01"),
        (f"{HEAD},name,isin\nKLM,1,Kiln,A1\nKLM,9,Airline,B2\n", "the symbol that it has on the"),
        ("symbol;quantity;price;a;b\nKLM;3,124;80,05;1.5;2.5\n", "'80,05'.*another decimal mark"),
        (f"{FUND}USD,USD/GBP,FX,-7,400,1,GBP\n", "each of its legs"),
        (f"{HEAD},value (EUR),ccy\nKLM,1,70,USD\nCash,,500,GBP\n", "its quantity in GBP"),
        (f"{HEAD},Vermögenswertkategorie\nKLM,1,Optionsscheine\n", "of the type 'Optionssch"),
        (f"{HEAD},action\nKLM,2,Sell\nKLM,1,Dividend\n", "may be the side"),
        ("date,KLM,NOP\n2024-01-02,#DIV/0!,0.5\n2024-01-03,0.5,0.5\n", "line 2.*is no size"),
        (f"As of 2024-01-02\n{HEAD}\nKLM,2\n\nAs of 2024-02-01\n{HEAD}\nKLM,5\n", "lines 2 and 6"),
        (f"{HEAD}\nKLM,2\n\nOptions\n{HEAD}\nNOP,5\n", "NOP is of the type 'option'"),
        (f"{HEAD},product\nKLM,5,Put Option\n", "KLM is an option"),
        ("symbol,value (JPY)\nKLM,5\n", "its values are in JPY"),
        ("KLM,60\nNOP,40\n", "sizes=weights, percent"),
        (f"{HEAD}\nKLM,2\n\n{HEAD},price\nKLM,5,80\n", "lines 1 and 4.*header_line=1"),
        ("symbol,value\nKLM,$5\nNOP,\u20ac5\n", "several currencies"),
        (f"{HEAD},ccy,x\nKLM,1,USD,USD\nTIN.L,1,USD,GBP\n", "'x'.*may be the currency"),
    ],
)
def test_what_cannot_be_settled_is_refused(read, text, says):
    with pytest.raises(TailgaugeError, match=says):
        read(text)


def test_options_say_how_to_read_it_and_a_slip_in_one_is_named(read):
    book = io.BytesIO()
    with pd.ExcelWriter(book) as writer:
        trades = {"Trade Date": weekdays(30), "Action": "Buy", "Symbol": "KLM", "Quantity": 1}
        pd.DataFrame(trades).to_excel(writer, sheet_name="Activity", index=False)
        pd.Series(STOCKS, name="Shares").rename_axis("Symbol").to_excel(writer, sheet_name="Now")
    assert read(book.getvalue(), "BOOK.xlsx") == (STOCKS, "")
    assert read(book.getvalue(), "BOOK.xlsx", positions_options={"sheet": 1})[0] == {"KLM": 30}
    assert read("KLM,70\nNOP,30\n", positions_options={"sizes": "percent"}) == (WEIGHTS, "")
    assert read(f"{HEAD}\nKLM,1.500\n", positions_options={"decimal": "comma"})[0] == {"KLM": 1500}
    for flags, says in (
        ({"positions_options": ["shet=1"]}, "Did you mean 'sheet'"),
        ({"positions_options": ["header_line=x"]}, "header_line cannot be 'x'"),
        ({"positions_options": ["separator=ab"]}, "--positions-option separator is one character"),
        ({"positions_columns": ["quantity"]}, "Write it as quantity=Held"),
        ({"positions_columns": ["quanity=2"]}, "Did you mean 'quantity'"),
        ({"positions_columns": ["quantity=Held"]}, "there is no column 'Held'"),
    ):
        with pytest.raises(TailgaugeError, match=says):
            read(f"{HEAD}\nKLM,1\n", **flags)


def var_of(tape, positions, **settings):
    report = tailgauge.risk(tape, positions, levels=[0.99], **settings)
    return report.risk.filter(model="portfolio")["var_money"].item(), " ".join(report.cautions)


def test_symbols_with_no_prices_are_listed_together_and_left_out_only_if_asked(tmp_path):
    (file := tmp_path / "B.csv").write_text(
        f"{VALUED}GONE,10,300,3000\n,10,100,1000\n".replace("symbol,", "name,symbol,")
        .replace("\nKLM", "\nK,KLM")
        .replace("\nGONE", "\nG,GONE")
        .replace("\n,10", "\nEscrow,,10")
    )
    with pytest.raises(
        TailgaugeError, match=r"GONE \(15.0%\), Escrow \(5.0%\).* 20.0% of its gross"
    ):
        var_of(TAPE, file)
    var, said = var_of(TAPE, file, positions_options={"skip_unpriced": True})
    assert var == pytest.approx(direct(PRICES[:, :1], np.array([16_000]), 0.01)[0])
    assert "left out, and so is their risk: The portfolio B holds GONE" in said


@pytest.mark.parametrize("layout", ["long", "wide", "frame"])
def test_quantities_are_valued_at_the_close_and_returns_are_adjusted(layout):
    days, adjusted = TAPE["date"], PRICES[:, 0]
    dividends, split = (
        np.where(np.arange(300) < 280, 1.3, 1.2),
        np.where(np.arange(300) < 270, 4, 1),
    )
    tape = pl.DataFrame(
        {"Date": days, "Close": adjusted * dividends * split, "Adj Close": adjusted}
    )
    if layout == "long":
        tape = tape.with_columns(Ticker=pl.lit("KLM"))
    elif layout == "wide":
        tape = tape.rename({"Close": "KLM.Close", "Adj Close": "KLM.Adjusted"})
    else:
        tape = pd.concat({"KLM": tape.to_pandas().set_index("Date")}, axis=1).swaplevel(axis=1)

    def expected(last, shares):
        value = shares * adjusted[last] * dividends[last]
        return pytest.approx(direct(PRICES[: last + 1, :1], np.array([value]), 0.01)[0])

    assert var_of(tape, {"KLM": 200})[0] == expected(299, 200)
    assert var_of(tape, {"KLM": 200}, as_of=days[260])[0] == expected(260, 200)
    dated = pl.DataFrame({"date": days[255:256], "symbol": "KLM", "quantity": 50})
    assert var_of(tape, dated)[0] == expected(299, 200)


def test_a_tapes_currencies_hold_for_positions_that_give_none():
    tape = TAPE["date", "KLM", "TIN.L", "GBPUSD"].unpivot(index="date", variable_name="symbol")
    tape = tape.with_columns(
        currency=pl.col("symbol").replace_strict({"TIN.L": "GBp"}, default="USD")
    )
    named = pl.DataFrame({"symbol": ["TIN.L"], "quantity": 100, "currency": "GBp"})
    headed = pl.DataFrame({"symbol": ["TIN.L"], "quantity": 100, "price (p)": 1500})
    both = (var_of(tape, x, base_currency="USD")[0] for x in ({"TIN.L": 100}, named))
    both = (*both, var_of(TAPE, headed, base_currency="USD")[0])
    in_dollars = PRICES[:, [5]] * PRICES[:, [7]]
    assert [*both] == pytest.approx([direct(in_dollars, np.array([1875]), 0.01)[0]] * 3)


@pytest.mark.parametrize("fault", ["stamps", "weekends"])
def test_markets_on_unlike_days_get_a_caution_whose_remedy_works(fault):
    tape = TAPE["date", "KLM", "NOP"].unpivot(index="date", variable_name="symbol")
    tape, is_nop = tape.cast({"date": pl.Datetime}), pl.col("symbol") == "NOP"
    if fault == "stamps":
        spoilt = tape.with_columns(pl.col("date") - pl.duration(hours=is_nop.cast(pl.Int64)))
        says = "'NOP' fall on Sunday to Thursday"
    else:
        fridays = tape.filter(is_nop, pl.col("date").dt.weekday() == 5)[:-1]
        weekends = (
            fridays.with_columns(pl.col("date") + pl.duration(days=x), pl.col("value") * 1.01)
            for x in (1, 2)
        )
        spoilt = pl.concat([tape, *weekends])
        says = "'NOP' adds weekend bars"
    mended = {"calendars": ["XNYS"], "as_of": TAPE["date"][-2]}
    right, said = var_of(tape, STOCKS, **mended)[0], var_of(tape, STOCKS)[1]
    assert ("weekend" in said or "Sunday" in said, says in var_of(spoilt, STOCKS)[1]) == (
        False,
        True,
    )
    var, said = var_of(spoilt, STOCKS, **mended)
    assert (var, says in said) == (pytest.approx(right), False)


def test_with_no_tape_an_issuers_bonds_are_told_apart_by_their_identifiers(read):
    bonds = "name,isin,quantity\nKiln Inc,XS1,5\nKiln Inc,XS2,7\n"
    assert read(bonds, tape=None) == ({"XS1": 5, "XS2": 7}, "")


def test_a_symbol_that_is_on_the_tape_with_its_suffix_keeps_it(read):
    both = TAPE.select("date", "KLM", **{"KLM-UN": "NOP"})
    tape = make_settings(positions={"KLM": 5}).read_tape([both], Hints())
    assert read(f"{HEAD}\nKLM UN,5\n", tape=tape)[0] == {"KLM-UN": 5}


def test_an_optimisers_mv_is_one_of_its_portfolios():
    frame = pl.DataFrame({"asset": ["KLM", "NOP"], "MV": [0.7, 0.3], "MAD": [0.5, 0.5]})
    books = make_settings(positions=frame).portfolios(None, awaits_tape=False).books
    assert {name: x.sizes["KLM"] for name, (x,) in books.items()} == {"MV": 0.7, "MAD": 0.5}


@pytest.mark.parametrize(
    ("text", "flag", "sizes"),
    [
        (f"{HEAD},x\nKLM,2,a\n,5,912828ZZ9\n", "identifier=x", {"KLM": 2, "912828ZZ9": 5}),
        (f"{HEAD},x\nKLM,200,\nKLM,150,a\nKLM,50,b\n", "lot=x", {"KLM": 200}),
        (f"{HEAD},x\nKLM,150,a\nKLM,50,b\nKLM,200,Combined\n", "account=x", {"KLM": 200}),
        (f"{HEAD},price,value,x\nMESH4,2,5000,0,50000\n", "notional=x", {"MESH4": 10}),
    ],
)
def test_the_columns_that_only_help_to_read_the_sizes_can_be_named_too(read, text, flag, sizes):
    assert read(text, positions_columns=[flag]) == (sizes, "")


def test_inspect_shows_how_it_is_read(tmp_path):
    (file := tmp_path / "ib.csv").write_text(exports.INTERACTIVE_BROKERS)
    TAPE.drop("NOP").write_csv(prices := tmp_path / "prices.csv")
    shown = " ".join(in_process("inspect", "--positions", file).split())
    for words in (
        "quantity from 'Quantity'",
        "3 as lots, from line 9",
        "table at line 7",
        "MESH4 future USD 2 5 50,000",
    ):
        assert words in shown
    record = json.loads(succeed("inspect", prices, "--positions", file, "--json"))
    assert [(x["symbol"], x["close"]) for x in record["positions"][0]["rows"]] == [
        ("KLM", CLOSES["KLM"]),
        ("NOP", None),
        ("MESH4", CLOSES["MESH4"]),
    ]
    assert "NOP (13.2%), which the tape does not have" in record["cautions"][0]
