import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { parseArguments } from '../../src/cli/arguments.ts';
import { FLAGS } from '../../src/cli/flags.ts';
import { UsageError } from '../../src/cli/usage.ts';
import { createTempDirectory } from '../support/directories.ts';
import { spawnCommand, startServingCommand } from './command.ts';

const readProjectFile = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');

for (const [line, options] of [
  ['', {}],
  ['-p 8000-8009 --timeout=1.5s --maxconn 2', { port: [8000, 8009], timeout: 1500, maxconn: 2 }],
  ['--idle-timeout 5s', { idleTimeout: 5000 }],
  ['--port 1 --port 2 --timeout Infinity', { port: 2, timeout: Infinity }],
  ['--no-keep-alive --body-limit 5', { keepAlive: false, limits: { body: 5 } }],
  ['--https', { https: true }],
  ['--http2', { http2: true }],
  [
    '--http2-streams 1 --http2 --http2-window 0',
    { http2: { maxConcurrentStreams: 1, initialWindowSize: 0 } },
  ],
  ['--hosts a,b --https --hosts c', { https: { hosts: ['a', 'b', 'c'] } }],
  ['-H A:1 -H a:2 -H Date:', { headers: { A: ['1', '2'], Date: null } }],
  ['--dotfiles pub', { directory: { dotfiles: true, path: 'pub' } }],
  ['--forward http://a.test --forward-host client', { forward: { url: 'http://a.test', host: 'client' } }],
  ['--hidden pub --no-index', { directory: { listing: { hidden: true }, index: false, path: 'pub' } }],
  ['-- --odd', { directory: { path: '--odd' } }],
  ['--temp-directory --log -', { directory: true, log: true }],
  ['--state {"a":1}', { state: { a: 1 } }],
]) {
  test(`"${line}" is parsed into options`, () => {
    assert.deepEqual(parseArguments(line.split(' ').filter(Boolean)).options, options);
  });
}

for (const [line, message] of [
  ['--maxConn 1', 'Unknown flag --maxConn. Did you mean --maxconn?'],
  ['--keep-alive', 'Unknown flag --keep-alive. Did you mean --no-keep-alive?'],
  ['-x', 'Unknown flag -x. See --help.'],
  ['--port', '--port needs a value: --port N.'],
  ['--handler --https', '--handler needs a value: --handler FILE.'],
  ['--https=false', "--https takes no value, but was given 'false'."],
  ['--maxconn -1', "--maxconn must be a whole number, but was '-1'."],
  ['--port http', "--port must be a number or a range such as 8000-8099, but was 'http'."],
  ['--latency 0.5', '--latency needs a unit: write 0.5ms, 0.5s or 0.5m.'],
  ['--timeout 1d', "--timeout must be a duration such as 250ms, 5s or 2m, but was '1d'."],
  ['-H A', "--header must be 'Name: value', but was 'A'."],
  ['. --hidden --no-listing', '--hidden and --no-listing cannot be used together.'],
  ['--forward-host client', '--forward-host needs --forward URL.'],
  ['--hidden', '--hidden needs a DIRECTORY or --temp-directory.'],
  ['. --temp-directory', 'Give a DIRECTORY or --temp-directory, not both.'],
]) {
  test(`"${line}" throws a UsageError`, () => {
    assert.throws(() => parseArguments(line.split(' ')), new UsageError(message));
  });
}

for (const [line, message] of [
  ['--nope 1', /Unknown flag --nope/],
  ['--timeout 5', /write 5ms, 5s or 5m/],
  ['--port 70000', /--port must be .*70000/],
  ['--write-crl --cert a.pem', /--write-crl needs a generated certificate, .* with --cert/],
  ['--defect broken', /--defect must be one of .*'expired'/],
  ['--state {', /--state must be JSON/],
  ['--fallback {"status":99}', /: --fallback: status must be .* 99/],
  ['--fallback 5', /: --fallback: An answer must be/],
  ['--fallback {"directory":"gone"}', /: --fallback: directory .*gone' does not exist/],
  ['--fallback {"fault":{"at":"head","effect":"goaway"}}', /: --fallback: .* with --http2\./],
  ['--fallback {} -H a(:b', /: --header: 'a\(' .* not a valid header name/],
  ['--fallback {} gone', /^http-sparring: directory .*gone' does not exist/],
  ['--hosts a/b', /Each of --hosts must be/],
  ['--min-version TLSv1.3 --max-version TLSv1.2', /--min-version must be no newer than --max-version, /],
  ['--cert https.key', /--cert \(.*https\.key\) does not exist/],
  ['gone', /gone' does not exist/],
  ['file', /file' is not a directory/],
  ['one two', /received 'one' and 'two'/],
  ['--cert gone.pem', /gone\.pem/],
  ['--handler gone.js', /gone\.js' does not exist/],
  ['run node', /run needs a command after two dashes/],
  ['audit --deadline 5 -- client {url}', /--deadline needs a unit/],
  ['run --', /run needs a command after two dashes/],
]) {
  test(`"${line}" prints a one-line error and exits with 2`, async (t) => {
    const { code, stdout, stderr } = await spawnCommand(t, line.split(' '), {
      cwd: createTempDirectory(t, { file: '' }),
    }).exited;
    assert.deepEqual([code, stdout], [2, '']);
    assert.match(stderr, /^http-sparring: .*\n$/);
    assert.match(stderr, message);
  });
}

test('a port that is in use prints a one-line error and exits with 1', (t) =>
  withServer({}, async ({ port }) => {
    const { code, stderr } = await spawnCommand(t, ['--port', String(port)]).exited;
    assert.equal(code, 1);
    assert.match(stderr, new RegExp(`^http-sparring: .*${port}.*\n$`));
  }));

test('--help and docs/cli.md list every flag', async (t) => {
  const { code, stdout } = await spawnCommand(t, ['--help']).exited;
  assert.equal(code, 0);
  for (const text of [stdout, readProjectFile('docs/cli.md')]) {
    for (const { name } of FLAGS) assert.match(text, new RegExp(`--${name}[ \`]`));
  }
  assert.equal((await spawnCommand(t, ['run', '-h']).exited).stdout, stdout);
});

test('the help and version subcommands are equivalent to --help and --version', async (t) => {
  const cwd = createTempDirectory(t, { help: 'a file, not a directory' });
  const runCommandLine = (line) => spawnCommand(t, line.split(' '), { cwd }).exited;
  for (const [line, equivalentLine] of [
    ['help', '--help'],
    ['help run', '--help'],
    ['help audit', 'audit --help'],
    ['version', '--version'],
    ['run --version', '--version'],
  ]) {
    assert.deepEqual(await runCommandLine(line), { ...(await runCommandLine(equivalentLine)), code: 0 });
  }
});

test('the serve subcommand accepts a directory and flags', async (t) => {
  const command = await startServingCommand(t, ['serve', 'pub', '--quiet'], {
    cwd: createTempDirectory(t, { 'pub/a': 'a' }),
  });
  assert.equal(await command.fetchText('a'), 'a');
});

for (const subcommand of ['help', 'serve', 'version']) {
  test(`a directory named ${subcommand} is served`, async (t) => {
    const command = await startServingCommand(t, [subcommand], {
      cwd: createTempDirectory(t, { [`${subcommand}/a`]: subcommand }),
    });
    assert.equal(await command.fetchText('a'), subcommand);
  });
}

test('--version prints the package version', async (t) => {
  const { code, stdout } = await spawnCommand(t, ['--version']).exited;
  assert.deepEqual([code, stdout], [0, `${JSON.parse(readProjectFile('package.json')).version}\n`]);
});

test('serve() accepts the option that each flag produces', async (t) => {
  const cwd = createTempDirectory(t, { types: 'a/b c' });
  for (const line of [
    '--backlog 9 --head-limit 9999 --body-limit 0 --latency 1ms --http2 --httpbin --cors --log log --fallback {}',
    '--directory . --index a --no-symlinks --charset ascii --mime-types types --allow ::1 --deny 127.0.0.2',
    '--hosts a.test --key-type ec --client-auth request --min-version TLSv1.2 --max-version TLSv1.2 --ciphers HIGH',
  ]) {
    const args = ['run', ...line.split(' '), '--', process.execPath, '--version'];
    const { code, stderr } = await spawnCommand(t, args, { cwd }).exited;
    assert.equal(code, 0, stderr);
  }
});
