"""One small book, as brokers and funds lay it out, and a tape for it. All numbers are invented."""

import numpy as np
import polars as pl

from tests.support.tapes import weekdays

CLOSES = {"KLM": 80.0, "NOP": 25.0, "BRK-B": 400.0, "MESH4": 5000.0, "912828ZZ9": 95.0}
CLOSES |= {"TIN.L": 1500.0, "7001.T": 3000.0, "GBPUSD": 1.25, "JPY=X": 150.0, "SUM": 40.0}
_moves = np.random.default_rng(21).normal(0, 0.01, (300, len(CLOSES))).cumsum(axis=0)
PRICES = np.exp(_moves - _moves[-1]) * list(CLOSES.values())
TAPE = pl.DataFrame({"date": weekdays(300)} | dict(zip(CLOSES, PRICES.T, strict=True)))
STOCKS = {"KLM": 200, "NOP": -400}
"""They are worth 16,000 and -10,000."""

INTERACTIVE_BROKERS = """\
Statement,Header,Field Name,Field Value
Statement,Data,Title,Activity Statement
Net Asset Value,Header,Asset Class,Prior Total,Current Long,Current Short,Current Total,Change
Net Asset Value,Data,Stock,5000,16000,-10000,6000,1000
Mark-to-Market Performance Summary,Header,Asset Category,Symbol,Prior Quantity,Current Quantity,\
Prior Price,Current Price
Mark-to-Market Performance Summary,Data,Stocks,KLM,150,200,79,80
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Open,Quantity,Mult,\
Cost Price,Cost Basis,Close Price,Value,Unrealized P/L,Code
Open Positions,Data,Summary,Stocks,USD,KLM,-,200,1,70,14000,80,16000,2000,
Open Positions,Data,Lot,Stocks,USD,KLM,"2023-01-05, 10:00:00",150,,70,10500,80,12000,1500,ST
Open Positions,Data,Lot,Stocks,USD,KLM,"2023-02-06, 11:00:00",50,,70,3500,80,4000,500,ST
Open Positions,Data,Summary,Stocks,USD,NOP,-,-400,1,26,-10400,25,-10000,400,
Open Positions,Data,Lot,Stocks,USD,NOP,"2023-03-07, 12:00:00",-400,,26,-10400,25,-10000,400,ST
Open Positions,Total,,Stocks,USD,,,,,,3600,,6000,2400,
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Cost Price,\
Close Price,Value
Open Positions,Data,Summary,Futures,USD,MESH4,2,5,4900,5000,50000
Open Positions,Total,,Futures,USD,,,,,,50000
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price,Proceeds
Trades,Data,Order,Stocks,USD,KLM,"2023-02-06, 11:00:00",50,70,-3500
Financial Instrument Information,Header,Asset Category,Symbol,Description,Conid,Multiplier
Financial Instrument Information,Data,Stocks,KLM,KLM CO,1234,1
"""
FLEX = """\
"ClientAccountID","CurrencyPrimary","FXRateToBase","AssetClass","Symbol","Description",\
"Multiplier","Strike","Put/Call","ReportDate","Quantity","MarkPrice","PositionValue",\
"PercentOfNAV","Side","LevelOfDetail","OpenDateTime"
"U1","USD","1","STK","KLM","KLM CO","1","","","20300102","200","80","16000","61","Long","SUMMARY",""
"U1","USD","1","STK","KLM","KLM CO","1","","","20300102","200","80","16000","","Long","LOT",\
"20230105;100000"
"U1","USD","1","STK","NOP","NOP CO","1","","","20300102","-400","25","-10000","39","Short",\
"SUMMARY",""
"""
_SCHWAB_HEADER = """\
"Symbol","Description","Qty (Quantity)","Price","Price Chng % (Price Change %)",\
"Mkt Val (Market Value)","Cost Basis","% of Acct (% of Account)","Security Type"
"""
SCHWAB = f"""\
"Positions for All-Accounts as of 04:00 PM ET, 02/01/2024"

"Individual ...111"
{_SCHWAB_HEADER}"KLM","KLM CO","200","$80.00","1.2%","$16,000.00","$14,000.00","97%","Equity"
"Cash & Cash Investments","--","--","--","--","$500.00","--","3%","Cash and Money Market"
"Account Total","--","--","--","--","$16,500.00","$14,000.00","--","--"

"Joint ...222"
{_SCHWAB_HEADER}"NOP","NOP CO","-400","$25.00","-0.4%","-$10,000.00","N/A","N/A","Equity"
"BRK/B","BERKSHIRE CL B","5","$400.00","0%","$2,000.00","N/A","N/A","Equity"
"Futures Cash","--","--","--","--","--","--","--","--"
"Account Total","--","--","--","--","-$8,000.00","--","--","--"
"""
FIDELITY = """\
\ufeffAccount Number,Account Name,Symbol,Description,Quantity,Last Price,Last Price Change,\
Current Value,Percent Of Account,Cost Basis Total,Type
Z1,Individual,SPAXX**,HELD IN MONEY MARKET,,,,$700.00,4%,,Cash,
Z1,Individual,KLM,KLM CO,200,$80.00,+$0.10,$16000.00,60%,$14000.00,Cash,
Z1,Individual,NOP,NOP CO,-400,$25.00,-$0.10,($10000.00),--,--,Short,
Z1,Individual,912828ZZ9,UNITED STATES TREAS NTS 1.5% 2030,10000,$95.00,--,$9500.00,36%,--,Margin,
Z1,Individual,Pending Activity,,,,,-$200.00,,,

"These figures are for information only, as of Feb 1, 2024, and may change."

"Date downloaded Feb-01-2024 4:10 p.m ET"
"""
VANGUARD = """\
Account Number,Investment Name,Symbol,Shares,Share Price,Total Value,
11,KLM CO,KLM,200,80,16000,
11,VANGUARD FEDERAL MONEY MARKET INVESTOR CL,VMFXX,500,1,500,

22,NOP CO,NOP,-400,25,-10000,



Account Number,Trade Date,Settlement Date,Transaction Type,Investment Name,Symbol,Shares,\
Share Price,Net Amount,
11,2023-12-01,2023-12-05,Buy,KLM CO,KLM,20,70,-1400,
11,2023-12-15,2023-12-15,Dividend,KLM CO,KLM,0,1,30,
11,2023-12-18,2023-12-20,Sell,NOP CO,NOP,-400,26,10400,
"""
ETRADE = """\
Account Summary
Account,Net Account Value,Total Gain $,Total Gain %,Cash Purchasing Power
Individual -1234,6500.00,2400.00,10.00,500.00

View Summary - All Positions
Filters applied:
Symbol,Security type(s),Sort by,Sort order,
,All,Symbol,Asc,

Symbol,Last Price $,Change $,Change %,Quantity,Price Paid $,Total Gain $,Value $
KLM,80.00,0.10,0.12,200,70.00,2000.00,16000.00
     01/05/2023,80.00,0.10,0.12,150,70.00,1500.00,12000.00
     02/06/2023,80.00,0.10,0.12,50,70.00,500.00,4000.00
NOP,25.00,-0.10,-0.40,-400,26.00,400.00,-10000.00
CASH,,,,,,,500.00,
TOTAL,,,,,3600.00,2400.00,6500.00,

Generated at Feb 1 2024 04:10 PM ET
"""
MERRILL = """\
"COB Date","Security #","Symbol","CUSIP #","Security Description","Account Nickname","Quantity",\
"Price ($)","Value ($)","Unrealized Gain/Loss ($)"
"2/1/2024","99A","--","990000001","ML DIRECT DEPOSIT PROGRM","--","500","1.00","500.00","--"
"2/1/2024","11B","KLM","111111111","KLM CO","--","200","80.00","16,000.00","2,000.00"
"2/1/2024","22C","NOP","222222222","NOP CO","--","(400)","25.00","(10,000.00)","400.00"
"""
MERRILL_SCREEN = """\
Exported on: 02/01/2024 04:10 PM ET

"Symbol " ,"Description" ,"Quantity" ,"Price" ,"Value"
"KLM" ,"KLM CO" ,"200" ,"$80.00" ,"$16,000.00"
"NOP" ,"NOP CO" ,"-400" ,"$25.00" ,"-$10,000.00"
"Balances" ,"" ,"" ,"" ,""
"Money accounts" ,"ML DIRECT DEPOSIT PROGRM" ,"500" ,"$1.00" ,"$500.00"
"Total" ,"" ,"" ,"" ,"$6,500.00"
"""
ISHARES = """\
iShares Example ETF
Fund Holdings as of,"Feb 01, 2024"
Shares Outstanding,"1,000.00"
Stock,"-"
\u00a0
Ticker,Name,Sector,Asset Class,Market Value,Weight (%),Notional Value,Quantity,Price,Location,\
Currency,FX Rate,Market Currency,Accrual Date
"KLM","KLM CO","Energy","Equity","16,000.00","72.40","16,000.00","200.00","80.00","United States",\
"USD","1.00","USD","-"
"BRKB","BERKSHIRE B","Financials","Equity","2,000.00","9.05","2,000.00","5.00","400.00",\
"United States","USD","1.00","USD","-"
"7001.T","TOTAL KK","Energy","Equity","2,000.00","9.05","2,000.00","100.00","20.00","Japan","USD",\
"150.00","JPY","-"
"XTSLA","BLK CSH FND TREASURY SL AGENCY","Cash and/or Derivatives","Money Market","2,000.00",\
"9.05","2,000.00","2,000.00","1.00","United States","USD","1.00","USD","-"
"USD","USD CASH","Cash and/or Derivatives","Cash","100.00","0.45","100.00","100.00","100.00",\
"United States","USD","1.00","USD","-"
"MESH4","MICRO EMINI MAR 24","Cash and/or Derivatives","Futures","0.00","0.00","25,000.00","1.00",\
"5,000.00","-","USD","1.00","USD","-"
\u00a0
"Holdings are subject to change,
and this note, from 2024, runs over two lines."
"""
SPDR = """\
Fund Name:,SPDR Example ETF
Ticker Symbol:,XMP
Holdings:,As of 01-Feb-2024

Name,Ticker,Identifier,SEDOL,Weight,Sector,Shares Held,Local Currency
KLM CO,KLM,111111111,2000001,86.486486,-,200,USD
BERKSHIRE CL B,BRK.B,084670702,2073390,10.810811,-,5,USD
US DOLLAR,-,999USDZ92,-,2.702703,-,500,USD

Past performance is no guarantee.
"""
ARK = """\
date,fund,company,ticker,cusip,shares,"market value ($)","weight (%)"
01/02/2030,ARKX,"KLM CO",KLM,111111111,"200","$16,000.00",96.97%
01/02/2030,ARKX,"GOLDMAN FS TRSY OBLIG INST 468",,X9USDGSFT,"500","$500.00",3.03%
"Investors should consider the risks, which are many, before investing."
"""
