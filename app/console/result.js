// A finished job: warnings, curves, tests and downloads.

import { fetchBlob, jobPath } from "./api.js";
import { panel } from "./chart.js";
import { html, oneAtATime, svg, warningItems } from "./dom.js";
import { count, counted, percent } from "./format.js";
import { testsSection } from "./tests.js";

const PANELS_AT_ONCE = 60;
const INFERENCE = { score: "score bootstrap", bootstrap: "refitting bootstrap", none: "no standard errors" };

export function resultFacts({ spec, n_obs: used, n_dropped: dropped, quantiles, diagnostics }) {
  const { method, replications } = spec.inference;
  return [
    counted(used, "row") + (dropped ? ` (${count(dropped)} left out)` : ""),
    spec.weights && `${spec.weights.kind} weights`,
    diagnostics.n_clusters && counted(diagnostics.n_clusters, "cluster"),
    counted(quantiles.length, "quantile"),
    spec.method === "onestep" && "one-step estimates",
    (INFERENCE[method] ?? `${method} errors`) + (replications ? `, ${counted(replications, "replication")}` : ""),
  ].filter(Boolean);
}

export function resultSections(id, result) {
  return [
    html("ul", { class: "warnings", "aria-label": "Warnings" }, warningItems(result.warnings)),
    curvesSection(result),
    testsSection(result),
    downloadsSection(id, result),
  ];
}

function legend({ coefficients, spec }) {
  const level = percent(spec.inference.level);
  const has = (field) => coefficients.some((coefficient) => coefficient[field] !== null);
  const entry = (kind, d, text) =>
    html("li", {}, svg("svg", { viewBox: "0 0 20 10", "aria-hidden": true }, svg("path", { class: kind, d })), text);
  return html(
    "ul",
    { class: "legend" },
    entry("estimate", "M0 5H20", "Estimate"),
    has("pointwise") && entry("pointwise", "M0 0H20V10H0Z", `${level} pointwise interval`),
    has("uniform") && entry("uniform", "M0 0H20V10H0Z", `${level} uniform band`),
    has("least_squares") && entry("least-squares", "M0 5H20", "Least squares"),
  );
}

function curvesSection(result) {
  const { coefficients, quantiles } = result;
  const panels = [];
  const grid = html("div", { class: coefficients.length <= 2 ? "panels few" : "panels" });
  const slider = html("input", { type: "range", max: quantiles.length - 1, "aria-label": "Quantile to read off" });
  const position = html("span");
  const { uniform, pointwise } = coefficients[0];
  const margin = uniform ? " ± uniform band" : pointwise ? " ± pointwise interval" : "";
  const mark = (j) => {
    slider.value = j;
    slider.ariaValueText = String(quantiles[j]);
    position.textContent = `Estimate${margin} at quantile ${quantiles[j]}`;
    for (const drawn of panels) drawn.mark(j);
  };
  const drawMore = () => {
    const next = coefficients.slice(panels.length, panels.length + PANELS_AT_ONCE);
    panels.push(...next.map((coefficient) => panel(coefficient, quantiles, mark)));
    grid.replaceChildren(...panels.map((drawn) => drawn.figure));
    more.hidden = panels.length === coefficients.length;
    mark(slider.valueAsNumber);
  };
  const more = html("button", { type: "button", click: drawMore }, "Show more terms");
  slider.value = Math.floor((quantiles.length - 1) / 2);
  slider.hidden = quantiles.length === 1;
  slider.oninput = () => mark(slider.valueAsNumber);
  drawMore();
  const heading = html("div", { class: "heading" }, html("h3", {}, "Coefficients by quantile"), legend(result));
  return html("section", {}, heading, html("label", { class: "cursor-control" }, slider, position), grid, more);
}

function downloadsSection(id, { spec, tests }) {
  const problem = html("p", { class: "problem", role: "alert", hidden: "" });
  const download = (label, path, name) => {
    const button = html("button", { type: "button" }, label);
    button.onclick = oneAtATime(button, async () => {
      problem.hidden = true;
      try {
        saveAs(await fetchBlob("GET", jobPath(id, path)), `${id}-${name}`);
      } catch ({ message }) {
        Object.assign(problem, { textContent: message, hidden: false });
      }
    });
    return button;
  };
  const buttons = [
    download("Figure, SVG", "/plot?format=svg", "figure.svg"),
    download("Figure, PNG", "/plot?format=png", "figure.png"),
    download("Coefficients, CSV", "/result?format=csv", "coefficients.csv"),
    tests.length > 0 && download("Tests, CSV", "/result?format=csv&table=tests", "tests.csv"),
    spec.inference.replications && download("Draws, Parquet", "/draws", "draws.parquet"),
    download("Summary, text", "/result?format=text", "summary.txt"),
    download("Result, JSON", "/result", "result.json"),
  ];
  return html("section", {}, html("h3", {}, "Download"), html("div", { class: "row" }, buttons), problem);
}

function saveAs(blob, name) {
  const href = URL.createObjectURL(blob);
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
