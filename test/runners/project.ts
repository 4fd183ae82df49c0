// A consumer project: a temporary directory outside the repository, into which the package is installed.
import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

export const REPOSITORY = join(import.meta.dirname, '../..');
export const FIXTURES = join(import.meta.dirname, 'fixtures');

/** Creates a directory that is removed when the process exits. */
export function createTempDirectory() {
  const directory = realpathSync(mkdtempSync(join(tmpdir(), 'http-sparring-consumer-')));
  process.on('exit', () => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

export function writeTextFile(path: string, text: string) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

/** Runs a program. Rejects unless it exits with code 0 before the timeout. */
export function runCommand(cwd: string, [program, ...args]: string[], extraEnv = {}) {
  // With NODE_TEST_CONTEXT, a nested `node --test` would act as a child process of this test run.
  const env = { ...process.env, NODE_TEST_CONTEXT: undefined, NO_COLOR: '1', ...extraEnv };
  const options = { cwd, env, encoding: 'utf8', timeout: 300_000, maxBuffer: 2 ** 26 } as const;
  return new Promise<{ stdout: string; output: string }>((resolve, reject) => {
    execFile(program, args, options, (error, stdout, stderr) => {
      if (!error) return resolve({ stdout, output: stdout + stderr });
      const outcome = error.killed ? 'timed out' : `exited with ${error.signal ?? error.code}`;
      reject(new Error(`${program} ${args.join(' ')} ${outcome}.\n${stdout}${stderr}`));
    });
  });
}

/** Builds and packs the package. Returns the tarball's path. */
export async function packPackage() {
  const directory = createTempDirectory();
  await runCommand(REPOSITORY, ['npm', 'pack', '--pack-destination', directory]);
  return join(directory, readdirSync(directory)[0]);
}

export function installPackages(project: string, ...packages: string[]) {
  return runCommand(project, ['npm', 'install', '--save-dev', '--prefer-offline', '--no-audit', ...packages]);
}

/** Installs the runners that the package.json in `manifestDirectory` lists, and the packed package. */
export async function createConsumerProject(manifestDirectory: string) {
  const project = createTempDirectory();
  for (const name of ['package.json', 'package-lock.json']) {
    cpSync(join(manifestDirectory, name), join(project, name));
  }
  const [tarball] = await Promise.all([
    packPackage(),
    runCommand(project, ['npm', 'ci', '--ignore-scripts', '--prefer-offline', '--no-audit']),
  ]);
  await installPackages(project, '--ignore-scripts', tarball);
  return { project, tarball };
}

/** Returns the project that global-setup.ts has installed. A test file that is run alone installs its own. */
export async function getRunnersProject(): ReturnType<typeof createConsumerProject> {
  const { RUNNERS_PROJECT } = process.env;
  return RUNNERS_PROJECT ? JSON.parse(RUNNERS_PROJECT) : createConsumerProject(import.meta.dirname);
}
