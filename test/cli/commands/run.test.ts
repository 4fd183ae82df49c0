import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { createTempDirectory } from '../../support/directories.ts';
import { spawnCommand } from '../command.ts';
import { NEEDS_SIGNALS, NEEDS_UNIX_SOCKETS } from '../../support/platform.ts';

const spawnRun = (t, flags, script, options) =>
  spawnCommand(t, ['run', ...flags, '--', process.execPath, '--input-type=module', '-e', script], options);

const FETCH_SCRIPT = `console.log(await (await fetch(process.env.SPARRING_URL + 'repeat/2/x')).text());`;

test('run passes through the stdout and exit code of the command', async (t) => {
  const { code, stdout, stderr } = await spawnRun(t, [], `${FETCH_SCRIPT} process.exitCode = 7;`).exited;
  assert.deepEqual([code, stdout], [7, 'xx\n']);
  assert.match(stderr, /^Listening on http:\S+\n(.* \.\.\. .*\n)?.* 200 GET \/repeat\/2\/x .*\n$/);
});

test('with --strict, an unmatched request fails a command that succeeded', async (t) => {
  const strict = await spawnRun(t, ['--strict', '--quiet'], FETCH_SCRIPT).exited;
  assert.equal(strict.code, 1);
  assert.match(strict.stderr, /No route matches GET \/repeat\/2\/x\.\nA fixed route has this path/);
  assert.match(strict.stderr, /Enable them with --fixed-routes/);
  assert.equal((await spawnRun(t, ['--strict'], `${FETCH_SCRIPT} process.exitCode = 7;`).exited).code, 7);
  assert.equal((await spawnRun(t, ['--strict', '--fixed-routes'], FETCH_SCRIPT).exited).code, 0);
  const nonStrict = await spawnRun(t, ['--no-fixed-routes'], FETCH_SCRIPT).exited;
  assert.deepEqual([nonStrict.code, nonStrict.stdout.startsWith('No route or handler answered')], [0, true]);
});

test('a handler error makes run exit with 1', async (t) => {
  const handlerFlags = ['--handler', fileURLToPath(new URL('../fixtures/failing.mjs', import.meta.url))];
  const { code, stderr } = await spawnRun(t, handlerFlags, FETCH_SCRIPT).exited;
  assert.equal(code, 1);
  assert.match(stderr, /not this path.*the handler threw once/s);
});

test('the command trusts the certificate', async (t) => {
  const { code, stdout, stderr } = await spawnRun(t, ['--https', '--json'], FETCH_SCRIPT).exited;
  assert.deepEqual([code, stdout], [0, 'xx\n']);
  const [{ url, caFile }, { request }] = stderr
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
  assert.match(url, /^https:/);
  assert.equal(request.connection.tls.protocol, 'TLSv1.3');
  assert.equal(existsSync(caFile), false);
});

test('--write-crl gives the command a CRL that lists only a revoked certificate', async (t) => {
  const script = `
    import { readFileSync } from 'node:fs';
    import https from 'node:https';
    const { SPARRING_URL, SPARRING_CA_FILE, SPARRING_CRL_FILE } = process.env;
    const [ca, crl] = [SPARRING_CA_FILE, SPARRING_CRL_FILE].map((path) => path && readFileSync(path));
    https
      .get(SPARRING_URL, { ca, crl, agent: false })
      .on('response', (response) => console.log(response.resume().statusCode))
      .on('error', ({ code }) => console.log(code));`;
  for (const [flags, expectedOutput] of [
    ['--write-crl', '200\n'],
    ['--write-crl --defect revoked', 'CERT_REVOKED\n'],
    ['--defect revoked', '200\n'],
  ]) {
    const { stdout, stderr } = await spawnRun(t, flags.split(' '), script).exited;
    assert.equal(stdout, expectedOutput);
    assert.equal(stderr.includes('revocation list is in'), flags.includes('--write-crl'));
  }
});

test('with --temp-directory, the command can write files to SPARRING_DIRECTORY', async (t) => {
  const script = `
    import { writeFileSync } from 'node:fs';
    const { SPARRING_URL, SPARRING_DIRECTORY } = process.env;
    writeFileSync(SPARRING_DIRECTORY + '/a', SPARRING_DIRECTORY);
    process.stdout.write(await (await fetch(SPARRING_URL + 'a')).text());`;
  const { stdout } = await spawnRun(t, ['--temp-directory'], script).exited;
  assert.match(stdout, /http-sparring-\w+$/);
  assert.equal(existsSync(stdout), false);
});

test('the command receives the Unix socket path in SPARRING_SOCKET', NEEDS_UNIX_SOCKETS, async (t) => {
  const path = join(createTempDirectory(t), 'socket');
  const script = `
    import { get } from 'node:http';
    const { SPARRING_URL, SPARRING_SOCKET: socketPath } = process.env;
    get(SPARRING_URL + 'repeat/2/x', { socketPath }, (response) => response.pipe(process.stdout));`;
  assert.equal((await spawnRun(t, ['--socket-path', path], script).exited).stdout, 'xx');
});

test('proxy variables are removed unless --no-disable-proxy is set', async (t) => {
  const options = { env: { http_proxy: 'http://proxy.invalid/' } };
  const readProxyVariable = async (flags) =>
    (await spawnRun(t, flags, 'console.log(process.env.http_proxy)', options).exited).stdout;
  assert.equal(await readProxyVariable([]), 'undefined\n');
  assert.equal(await readProxyVariable(['--no-disable-proxy']), 'http://proxy.invalid/\n');
});

test('stdin and all arguments after -- are passed to the command', async (t) => {
  const script = 'console.log(process.argv.slice(1).join("|")); process.stdin.pipe(process.stdout)';
  const command = spawnCommand(t, [
    'run',
    '--',
    process.execPath,
    '-e',
    script,
    '--',
    '--help',
    'a b',
    '$HOME',
  ]);
  command.child.stdin.end('typed');
  assert.equal((await command.exited).stdout, '--help|a b|$HOME\ntyped');
});

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  test(`${signal} is forwarded, and the server runs until the command exits`, NEEDS_SIGNALS, async (t) => {
    const script = `
      process.on('${signal}', async () => { ${FETCH_SCRIPT} process.exit(3); });
      process.stdin.resume();
      console.log('ready');`;
    const command = spawnRun(t, [], script);
    await command.waitForText(/ready/);
    const { code, stdout } = await command.stop(signal);
    assert.deepEqual([code, stdout], [3, 'ready\nxx\n']);
  });
}

test(
  'run exits with 137, 127 or 126 if the command is killed, missing or not executable',
  NEEDS_SIGNALS,
  async (t) => {
    assert.equal((await spawnRun(t, [], 'process.kill(process.pid, "SIGKILL")').exited).code, 137);
    const cwd = createTempDirectory(t, { plain: '' });
    const missing = await spawnCommand(t, ['run', '--', './gone'], { cwd }).exited;
    assert.equal(missing.code, 127);
    assert.match(missing.stderr, /^http-sparring: Cannot run '\.\/gone': no such command\.$/m);
    assert.equal((await spawnCommand(t, ['run', '--', './plain'], { cwd }).exited).code, 126);
  },
);
