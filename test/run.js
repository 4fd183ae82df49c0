// Runs the suite: every *.test.ts under test/, and the examples.
// `npm test -- TEXT…` runs only the files whose paths contain one of those texts. Flags are passed to Node.
import { spawnSync } from 'node:child_process';
import { globSync } from 'node:fs';
import { resolve } from 'node:path';

const flags = process.argv.slice(2).filter((argument) => argument.startsWith('--'));
const filters = process.argv.slice(2).filter((argument) => !flags.includes(argument));

const files = globSync(['test/**/*.test.ts', 'examples/*.test.js'])
  .map((path) => path.replaceAll('\\', '/'))
  .filter((path) => filters.length === 0 || filters.some((text) => path.includes(text)));
if (files.length === 0) throw new Error(`No test file has ${filters.join(' or ')} in its path.`);

const defaults = ['--test-reporter=spec', '--test-concurrency=4', '--test-timeout=300000'];
const command = ['--test', ...defaults, ...flags, ...files.sort()];
// The suite starts thousands of processes and workers. Without the cache, each would compile the same files.
const env = { NODE_COMPILE_CACHE: resolve('build/compile-cache'), ...process.env };
process.exitCode = spawnSync(process.execPath, command, { stdio: 'inherit', env }).status ?? 1;
