// Tests --forward, --disturb and --setup.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { createTempDirectory } from '../support/directories.ts';
import { NEEDS_SIGNALS } from '../support/platform.ts';
import { spawnCommand, startServingCommand } from './command.ts';

/**
 * Returns the arguments for a command that POSTs to `/status/201?a=b` `count` times, and prints each status or error
 * code.
 */
const createPostCommand = (count) => [
  ...['--', process.execPath, '--input-type=module', '-e'],
  `for (let remaining = ${count}; remaining > 0; remaining--) {
    const response = fetch(process.env.SPARRING_URL + 'status/201?a=b', { method: 'POST', signal: AbortSignal.timeout(20000) });
    console.log(await response.then(({ status }) => status, ({ cause }) => cause.code));
  }`,
];

test('--disturb with --forward fails the first two requests, and not the third', (t) =>
  withServer({ https: true }, async (backend) => {
    const flags = ['--forward', backend.origin, '--forward-ca', backend.tls.caFile, '--strict'];
    const disturbFlags = [
      '--disturb',
      'POST /status/201?a=b=unavailable, null',
      '--disturb',
      'POST *=lost-reply',
    ];
    const { code, stdout, stderr } = await spawnCommand(t, [
      'run',
      ...flags,
      ...disturbFlags,
      ...createPostCommand(3),
    ]).exited;
    assert.deepEqual([code, stdout, backend.requests.length], [0, 'ECONNRESET\n503\n201\n', 2]);
    assert.match(stderr, /fault {2}<- lost-reply\n[^]* 503 POST .* <- unavailable\n/);
  }));

test('with --strict, a disturbance that was never injected fails the run', async (t) => {
  const flags = ['--strict', '--fixed-routes', '--disturb', 'GET /a=no-reply'];
  const { code, stderr } = await spawnCommand(t, ['run', ...flags, ...createPostCommand(1)]).exited;
  assert.equal(code, 1);
  assert.match(stderr, /The disturbance of GET \/a with no-reply \(--disturb\) was never injected/);
});

test('--setup is awaited before the command starts, in both modes', async (t) => {
  const cwd = createTempDirectory(t, {
    'setup.mjs': `export default async (server) => {
      await new Promise((resolve) => setTimeout(resolve, 50));
      server.failConnections({ at: 'accept', effect: 'reset', delay: '100ms' });
      server.route('POST /status/201', { status: 418 });
    };`,
    'outage.cjs': 'module.exports = (server) => server.goOffline();',
  });
  for (const flags of [[], ['--forked']]) {
    const { code, stdout } = await spawnCommand(
      t,
      ['run', '--setup', 'setup.mjs', ...flags, ...createPostCommand(2)],
      {
        cwd,
      },
    ).exited;
    assert.deepEqual([code, stdout], [0, 'ECONNRESET\n418\n']);
  }
  const portRange = `${22_000 + (process.pid % 5000)}-28000`;
  const { stdout } = await spawnCommand(
    t,
    ['run', '--setup', 'outage.cjs', '-p', portRange, ...createPostCommand(1)],
    {
      cwd,
    },
  ).exited;
  assert.equal(stdout, 'ECONNREFUSED\n');
});

test('the process keeps running after --setup takes the server offline', NEEDS_SIGNALS, async (t) => {
  const cwd = createTempDirectory(t, {
    'setup.mjs': `export default async (server) => {
      await server.goOffline();
      setTimeout(() => console.log('still here'), 200).unref();
    };`,
  });
  const command = await startServingCommand(t, ['--setup', 'setup.mjs'], { cwd });
  await command.waitForText(/still here/);
  assert.equal((await command.stop()).code, 0);
});

test('an invalid flag or module prints a one-line error, and the command is not started', async (t) => {
  const cwd = createTempDirectory(t, {
    'none.mjs': 'export const a = 1;',
    'throws.mjs': "export default (server) => server.route('a', '');",
  });
  const cases = [
    [['--disturb', 'lost-reply'], 2, /--disturb must be a pattern, = and names/],
    [
      ['--disturb', '*=lost-replay'],
      2,
      /--disturb: There is no disturbance called 'lost-replay'\. Did you mean/,
    ],
    [['--forward', 'localhost:3000'], 2, /--forward must be an http: or https: URL/],
    [['--forward-ca', 'ca.pem'], 2, /--forward-ca needs --forward URL/],
    [
      ['--forward', 'https://a.test', '--forward-ca', 'ca.pem'],
      2,
      /--forward-ca \(.*ca\.pem\) does not exist/,
    ],
    [['--forward', 'http://a.test', '--httpbin'], 2, /so --httpbin would never be used/],
    [['--setup', 'missing.mjs'], 2, /--setup '.*missing\.mjs' does not exist/],
    [['--setup', 'none.mjs'], 2, /must have a function as its default export/],
    [['--setup', 'throws.mjs'], 1, /--setup 'throws\.mjs' failed: pattern must be/],
  ];
  for (const [flags, expectedCode, message] of cases) {
    const { code, stdout, stderr } = await spawnCommand(t, ['run', ...flags, ...createPostCommand(1)], {
      cwd,
    }).exited;
    assert.match(stderr, message);
    assert.deepEqual([code, stdout, stderr.split('\n').length], [expectedCode, '', 2]);
  }
});
