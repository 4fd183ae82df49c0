// Prints each result, with its target, as soon as it is measured.
const missedTargets = [];

const BOUND_LABELS = { min: 'at least', max: 'at most', lessThan: 'under' };

export function formatNumber(value) {
  return value.toLocaleString(
    'en',
    Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 },
  );
}

export function printLine(subjectName, text) {
  console.log(`  ${subjectName.padEnd(20)}${text}`);
}

/** Prints `value`, and records a miss unless it meets `target`, which is `{ min }`, `{ max }` or `{ lessThan }`. */
export function checkTarget(subjectName, label, value, target) {
  const { min = -Infinity, max = Infinity, lessThan = Infinity } = target;
  const isMet = value >= min && value <= max && value < lessThan;
  const [[kind, bound]] = Object.entries(target);
  const targetText = `target: ${BOUND_LABELS[kind]} ${formatNumber(bound)}`;
  printLine(
    subjectName,
    `${`${label}: ${formatNumber(value)}`.padEnd(46)}${targetText.padEnd(30)}${isMet ? 'met' : 'MISSED'}`,
  );
  if (!isMet) missedTargets.push(`${subjectName}, ${label}`);
}

/** Returns the targets that were missed since the last call. */
export function takeMissedTargets() {
  return missedTargets.splice(0);
}
