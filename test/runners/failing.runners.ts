// Runs the suites that are expected to fail, and checks which tests fail under each runner, and their messages.
import assert from 'node:assert/strict';
import { mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { FIXTURES, getRunnersProject, runCommand, writeTextFile } from './project.ts';
import { RECIPES, convertToCommonJs } from './suite.ts';

const { project } = await getRunnersProject();
const getBinPath = (name: string) => join(project, 'node_modules/.bin', name);
const [RESET_HOOK] = /^afterEach\(.*/m.exec(RECIPES.get('jest.test.js'));
const readFixture = (path: string) =>
  readFileSync(join(FIXTURES, path), 'utf8').replace(/^.*The recipe's hook replaces.*/m, RESET_HOOK);

const findMarkedLine = (file: string) =>
  readFixture(`failing/${file}`).split('// The error message names')[0].split('\n').length;

const STRICT_MESSAGES = {
  path: new RegExp(
    `No route matches POST /order\\.\\s+Nearest: POST /orders \\(strict\\.test\\.js:${findMarkedLine('strict.test.js')}\\)`,
  ),
  retry: /The route \/it \(strict\.test\.js:\d+\) used 1 of its 2 answers/,
  pooledConnection: /The fault 'reset' at 'accept' .* was never injected/,
  pendingWait: /nextRequest\(\) is still waiting for \/x \(strict\.test\.js:\d+\)/,
  fixedRoute: /No route matches GET \/download\/report\.pdf\.\s+A fixed route has this path/,
  subscriber: /not a PUT.*thrown by a subscriber of requests\$/s,
  interception: /unexpected path.*thrown by a subscriber of intercept\(\)/s,
  json: /json\.operationName: expected "Cart", received "User"/,
  header: /headers\.x-key: expected "k", received "other"/,
  doubleSlash: /double slash/,
};

const EXACT_MESSAGES = {
  excessRequests: new RegExp(
    `POST /charges was received once more than expected.*\\s+The expectation POST /charges \\(exact\\.test\\.js:${findMarkedLine('exact.test.js')}\\)`,
  ),
  concurrentExcessRequests: /POST \/token was received once more than expected, and then once more/,
  json: /json\.password: expected none, received "REDACTED-2d"/,
  form: /form\.password: expected none, received "REDACTED-2d"/,
  query: /query\.page: expected "2", received \["1", "2"\]/,
  order: /The expectation GET \/job .* was never met/,
  header: /headers\.authorization: expected a value that the function accepts, received "Basic REDACTED-e3"/,
  scheme: /scheme: expected "https", received "http"/,
  method: /could not read "patch \/it HTTP\/1\.1"/,
  oversizedBody: /No route matches POST \/stray\.\s+The request's body is larger/,
  truncatedBody: /No route matches POST \/stray\.\s+Its body was interrupted after 3 bytes/,
  unawaited: /No route matches POST \/metrics/,
  lookup: /was never met.*lookup: shop\.test, try-again/s,
};

const DEFAULTS_MESSAGES = {
  disturbance: /The disturbance of GET \/stock\/ with unavailable .* was never injected.*optional: true/s,
  connectionFault: /The fault 'reset' at 'accept' .* was never injected/,
  shadowedRoute: /The route GET \/stock .* was never used/,
  mistypedPath: /No route matches POST \/order\.\s+Nearest: POST \/orders/,
  fixedRoute: /GET \/download\/report\.pdf, so a fixed route answered it/,
  diagnosis: /HTTP 404.*json\.count: expected 2, received "2"/s,
  handlerAssertion: /HTTP 500.*The method must be POST/s,
  lateRequest: /The expectation POST \/metrics .* was never met/,
  refusedConnection: /The fault 'reset' at 'accept' .* was never injected/,
};

const HEADER_DIFF = /^\s*- +"x-key": "other",$.*^\s*\+ +"x-key": "sent",$/ms;

const EXPECT_MESSAGES = {
  headers: HEADER_DIFF,
  methodAndHeaders: HEADER_DIFF,
  handler: HEADER_DIFF,
  cookies: /^\s*- +"id": "other",\n\s*\+ +"id": "sent",$/m,
  objectContaining: /"x-key": "sent"/,
  equal: /^\s*\+ +"x-key": "sent",$/m,
  url: /"pathname": "\/other".*\/it/s,
  trailers: /^\s*- +"a": "other",$/m,
  rawHeaders: /^\s*\+ +(?:"x-key": )?"sent",$/m,
  query: /^\s*\+ +"path": "\/it",$/m,
  snapshot: /^\s*- +"n": 2,\n\s*\+ +"n": 1,$/m,
  matcher: /json\.n: expected Any<String>, received 1/,
};

/** For each runner: the Node arguments, the line with the count of passed tests, and the line that starts a failure. */
const RUNNERS = {
  node: {
    command: ['--test', '--test-reporter=tap'],
    passCountPattern: /^# pass (\d+)/m,
    failurePattern: /^\s*not ok \d+ - (.*)$/m,
  },
  vitest: {
    command: [getBinPath('vitest'), 'run', '--testTimeout=60000'],
    passCountPattern: /^ +Tests .* (\d+) passed/m,
    failurePattern: /^ FAIL .* > (.*)$/m,
  },
  jest: {
    command: [getBinPath('jest'), '--testTimeout=60000', `--cacheDirectory=${join(project, 'cache')}`],
    passCountPattern: /^Tests: .* (\d+) passed/m,
    failurePattern: /^ {2}● (.*)$/m,
  },
};

/** Returns the count of passed tests, and the runner's output for each failed test. */
async function runFailingFile(runner: keyof typeof RUNNERS, file: string, extraEnv = {}) {
  const directory = mkdtempSync(join(project, 'failing-'));
  const sources = {
    [file]: `failing/${file}`,
    'test-pairs.js': 'failing/test-pairs.js',
    'client.js': 'suite/client.js',
    'runner.js': `runners/${runner}.js`,
  };
  for (const [name, path] of Object.entries(sources))
    writeTextFile(
      join(directory, name),
      runner === 'jest' ? convertToCommonJs(readFixture(path)) : readFixture(path),
    );
  writeTextFile(
    join(directory, 'package.json'),
    JSON.stringify({ type: runner === 'jest' ? 'commonjs' : 'module' }),
  );
  const { command, passCountPattern, failurePattern } = RUNNERS[runner];
  const { message: output } = await runCommand(
    directory,
    [process.execPath, ...command, file],
    extraEnv,
  ).then(
    () => assert.fail(`Expected ${file} to fail, but it passed.`),
    (error) => error,
  );
  assert.match(output, /exited with 1\./);
  assert.doesNotMatch(output, /private (?:member|field)|Unhandled/i);
  const [, ...parts] = output.split(failurePattern);
  const failures = new Map<string, string>();
  // For tests that fail with the same error, Vitest prints their names on consecutive lines, and then the error once.
  for (let index = parts.length - 2, text = ''; index >= 0; index -= 2)
    failures.set(parts[index], (text = parts[index + 1].trim() || text));
  return { passCount: Number(passCountPattern.exec(output)?.[1]), failures };
}

function assertFailures({ passCount, failures }, expected: [name: string, message: RegExp][]) {
  assert.deepEqual([...failures.keys()].sort(), expected.map(([name]) => name).sort());
  for (const [name, message] of expected) assert.match(failures.get(name), message);
  assert.equal(passCount, expected.length);
}

for (const runner of ['node', 'vitest', 'jest'] as const) {
  for (const TIMERS of ['real', 'fake']) {
    test(`${runner}, ${TIMERS} timers: each incorrect test fails with its cause, and its correct counterpart passes`, async () => {
      for (const [file, messages] of Object.entries({
        'defaults.test.js': DEFAULTS_MESSAGES,
        'strict.test.js': STRICT_MESSAGES,
        'exact.test.js': EXACT_MESSAGES,
      })) {
        assertFailures(
          await runFailingFile(runner, file, { TIMERS }),
          ['in-process', 'forked'].flatMap((mode) =>
            Object.entries(messages).map(([name, message]) => [`${name}, incorrect, ${mode}`, message]),
          ),
        );
      }
    });
  }

  test(`${runner}: a fastForward timeout fails the test even inside assert.rejects`, async () => {
    assertFailures(await runFailingFile(runner, 'timeout.test.js'), [
      ['no reply, incorrect', /GET \/it has received no reply.*fastForward\(\) timed out/s],
      ['retries, incorrect', /A client may be retrying indefinitely.*fastForward\(\) timed out/s],
    ]);
  });

  for (const MODE of ['in-process', 'forked']) {
    test(`${runner}, ${MODE}: on a shared server, an unawaited request fails the test that sent it, and not the next test`, async () => {
      assertFailures(
        await runFailingFile(runner, 'shared.test.js', { MODE }),
        Array.from({ length: 10 }, (_, round) => [
          `unawaited request ${round}`,
          /No route matches GET \/users\/7/,
        ]),
      );
    });
  }
}

for (const runner of ['vitest', 'jest'] as const) {
  test(`${runner}: a failed expect on a request prints the difference`, async () => {
    assertFailures(
      await runFailingFile(runner, 'expect.test.js'),
      Object.entries(EXPECT_MESSAGES).map(([name, message]) => [`${name}, incorrect`, message]),
    );
  });
}
