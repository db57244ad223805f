// Numbers, times and models as people read them.

export const count = (number) => number.toLocaleString("en-US");

export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export const percent = (share) => `${Number((100 * share).toPrecision(8))}%`;

export const pValue = (p) => (p < 0.0005 ? "<0.001" : p.toFixed(3));

export const when = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

const exponent = (value) => Math.floor(Math.log10(Math.abs(value)) + 1e-9);

/** A format for numbers up to `largest` that resolves differences of `unit`. */
export function numberFormat(largest, unit) {
  const top = exponent(largest || 1);
  const last = Math.max(exponent(unit || 1), top - 11);
  const decimals = Math.min(20, Math.max(0, -last));
  const fixed = { minimumFractionDigits: decimals, maximumFractionDigits: decimals, signDisplay: "negative" };
  return (value) => {
    if (top >= -4 && top < 6) return value.toLocaleString("en-US", fixed).replace("-", "−");
    if (Math.abs(value) < 10 ** last / 2) return "0";
    const digits = Math.min(11, Math.max(0, exponent(value) - last));
    return value.toExponential(digits).replace("e+", "e").replaceAll("-", "−");
  };
}

/** A column's name as a formula must spell it. */
export function asTerm(name) {
  return /^\p{L}[\p{L}\p{Nd}_.]*$/u.test(name) ? name : `\`${name.replace(/[`\\]/g, "\\$&")}\``;
}

export function formulaOf(spec) {
  if (spec.experiment) return `Experiment on ${spec.experiment.metrics.join(", ")}, by ${spec.experiment.arm}`;
  return spec.formula ?? `${asTerm(spec.response)} ~ ${spec.covariates.map(asTerm).join(" + ") || 1}`;
}

export const jobTitle = ({ spec, prediction }) => (prediction ? "Predictions of " : "") + formulaOf(spec);
