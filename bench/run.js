import { availableParallelism, cpus, loadavg } from 'node:os';
import { parseArgs } from 'node:util';
import { stopJobs } from './job.js';
import { LOAD } from './measures/load.js';
import { SPEED } from './measures/speed.js';
import { formatNumber, takeMissedTargets } from './report.js';
import { SUBJECT_NAMES } from './subjects.js';

const MEASURES = { ...SPEED, ...LOAD };
const GROUPS = { speed: Object.keys(SPEED), load: Object.keys(LOAD) };

const USAGE = `Usage: npm run bench -- [measure…] [--only subject,…] [--rounds N] [--scale FRACTION]

${Object.entries(MEASURES)
  .map(([name, { title }]) => `  ${name.padEnd(24)}${title}`)
  .join('\n')}
  speed, load     the first ${GROUPS.speed.length} measures, and the remaining ones

  --only          the subjects to run, from ${SUBJECT_NAMES.join(', ')}
  --rounds        the number of samples for each median
  --scale         scales the size of delays, slow-reader, slow-forward, million and servers, for a quick run

Requires wrk, h2load and openssl. Exits with code 1 if a target is missed or a response is incorrect.`;

function readArguments() {
  const stringOption = { type: 'string' };
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: { only: stringOption, rounds: stringOption, scale: stringOption, help: { type: 'boolean' } },
  });
  const names = (positionals.length > 0 ? positionals : Object.keys(GROUPS)).flatMap(
    (name) => GROUPS[name] ?? name,
  );
  const only = values.only?.split(',') ?? SUBJECT_NAMES;
  const unknownName =
    names.find((name) => !(name in MEASURES)) ?? only.find((name) => !SUBJECT_NAMES.includes(name));
  if (unknownName !== undefined) throw new Error(`Unknown measure or subject '${unknownName}'.`);
  const [rounds, scale = 1] = ['rounds', 'scale'].map((name) => {
    if (values[name] === undefined) return undefined;
    if (Number(values[name]) > 0) return Number(values[name]);
    throw new Error(`--${name} must be a number above 0, but was '${values[name]}'.`);
  });
  return { names, only, rounds, scale, help: values.help };
}

async function runMeasures({ names, only, ...options }) {
  const machine = `${availableParallelism()} cores (${cpus()[0]?.model}), load ${formatNumber(loadavg()[0])}`;
  console.log(
    `Node ${process.version} on ${process.platform}, ${machine}. Medians, with minimum and maximum.`,
  );
  const problems = [];
  for (const name of names) {
    const { title, subjects, run } = MEASURES[name];
    const selectedSubjects = subjects.filter((subjectName) => only.includes(subjectName));
    if (selectedSubjects.length === 0) continue;
    console.log(`\n${name}: ${title}`);
    try {
      await run(selectedSubjects, options);
    } catch (error) {
      console.error(error);
      problems.push(`Failed: ${name}: ${error.message}`);
    }
    await stopJobs();
    problems.push(...takeMissedTargets().map((target) => `Missed: ${name}: ${target}`));
  }
  console.log(`\n${[...problems, `Finished in ${formatNumber(process.uptime())} s.`].join('\n')}`);
  if (problems.length > 0) process.exitCode = 1;
}

let parsedArguments;
try {
  parsedArguments = readArguments();
} catch (error) {
  console.error(`${error.message}\n\n${USAGE}`);
  process.exit(2);
}
if (parsedArguments.help) console.log(USAGE);
else await runMeasures(parsedArguments);
