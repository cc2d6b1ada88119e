// What every chart of returns against VaR has. The live page imports this, and the report inlines it.

// The present value of one of theme.css's colours, for Plotly.
export function colour(name) {
  const probe = document.body.appendChild(document.createElement("i"));
  probe.style.color = `var(--${name})`;
  const { color } = getComputedStyle(probe);
  probe.remove();
  return color;
}

// On a touch screen a swipe scrolls the page, and the buttons would cover the legend.
const IS_TOUCHED = matchMedia("(pointer: coarse)").matches;
const CURVES = { return: ["faint", 0.8], VaR: ["blue", 1.4], ES: ["violet", 1.1] };

export const curve = (name, x, y) => ({ name, x, y, mode: "lines", line: { color: colour(CURVES[name][0]), width: CURVES[name][1] } });

// With a larger mark, Plotly would give the hover to a line that passes through it.
export const marks = (name, x, y, symbol = "circle") => ({ name, x, y, mode: "markers", marker: { color: colour("red"), size: 6, symbol } });

// `unit` is what the figures are, such as "log return". Any other than a return is no fraction.
export function riskLayout(unit, xaxis, yaxis) {
  const axis = { automargin: true, gridcolor: colour("line"), zerolinecolor: colour("faint") };
  const formats = unit.endsWith("return") ? { tickformat: ".3~p", hoverformat: ".3p" } : { hoverformat: ",.3r" };
  return {
    margin: { t: 28, r: 8, b: 28, l: 40 },
    font: { family: "system-ui, sans-serif", size: 12, color: colour("ink") },
    paper_bgcolor: colour("panel"),
    plot_bgcolor: colour("panel"),
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    dragmode: IS_TOUCHED ? false : "zoom",
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ...formats, title: { text: unit }, ...yaxis },
  };
}

export const SETTINGS = { responsive: true, displaylogo: false, displayModeBar: !IS_TOUCHED && "hover", modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]] };
