// Write figures and times. A figure that does not exist is a dash, never a zero.

import { element } from "./dom.js";

export const count = (number) => number.toLocaleString("en");
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const levelName = (level) => `${Number((level * 100).toPrecision(10))}%`;
export const kindName = (kind) => kind.replace("_", " ");
export const BACKTESTS = ["kupiec", "christoffersen", "traffic_light"];
export const shortKind = (kind) => (BACKTESTS.includes(kind) ? "backtest" : kindName(kind));
export const moment = (time, bar) => (bar?.endsWith("d") ? time.slice(0, 10) : time.slice(0, 19).replace("T", " "));
export const isKnown = (value) => value !== null && value !== undefined;
export const orDash = (value, format) => (isKnown(value) ? format(value) : element("span", "absent", "–"));

const fixed = (decimals, options) =>
  new Intl.NumberFormat("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals, signDisplay: "negative", ...options }).format;

export const percent = fixed(1, { style: "percent" });
export const price = (value) => (Math.abs(value) < 1 ? value.toLocaleString("en", { minimumSignificantDigits: 4, maximumSignificantDigits: 4 }) : fixed(Math.abs(value) < 10 ? 4 : 2)(value));

// The figures of a table share one format, so that their digits line up. A typical one gets three digits.
export function percentsLike(fractions) {
  const sizes = fractions.filter(Boolean).map(Math.abs).sort((a, b) => a - b);
  const typical = sizes[sizes.length >> 1] ?? 0.01;
  return fixed(Math.min(Math.max(-Math.floor(Math.log10(typical)), 2), 8), { style: "percent" });
}

// Cents are shown only for portfolios that are worth little.
export const moneyLike = (values) => fixed(values.every((value) => Math.abs(value) < 10_000) ? 2 : 0);

// For fractions of these portfolios' values: money, or a percentage where a portfolio has no value.
export function amountsLike(books) {
  const [money, share] = [moneyLike(books.map((book) => book.value)), percentsLike(books.map((book) => book.var))];
  const amount = (fraction, value) => orDash(fraction, () => (isKnown(value) ? money(fraction * value) : share(fraction)));
  return { money, share, amount };
}

// How much of a limit or a VaR is used. It is rounded away from 100%, so that it never hides which side it is on.
export function meter(used) {
  const bar = element("i", used > 1 ? "over" : used >= 0.8 ? "near" : "");
  bar.style.width = `${Math.min(100 * used, 100).toFixed(1)}%`;
  const whole = used > 1 ? Math.max(Math.round(100 * used), 101) : Math.min(Math.round(100 * used), used < 1 ? 99 : 100);
  return element("span", "meter", element("span", "track", bar), element("span", used > 1 ? "loss" : "", `${count(whole)}%`));
}
