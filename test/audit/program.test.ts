import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { describe, test } from 'node:test';
import { CLI, startAudit } from '../cli/command.ts';
import { getVerdicts } from './clients.ts';
import { NEEDS_SIGNALS, skipOnWindows } from '../support/platform.ts';

/** Returns the arguments for a command that runs `source`, with the URL as `url` and `extraArgs` as `args`. */
function createScriptCommand(source, ...extraArgs) {
  return [
    '--',
    process.execPath,
    '-e',
    `const [, url, ...args] = process.argv; ${source}`,
    '{url}',
    ...extraArgs,
  ];
}

const FETCH_SCRIPT =
  'fetch(url).then((response) => response.text()).then((text) => process.stdout.write(text))';

/**
 * Creates a command that starts a child process and then hangs on a stalled request. The child stays connected to
 * `monitorServer`, so `closePromises` has one promise per child, which resolves when that child exits.
 */
async function createHangingCommand(t) {
  const closePromises = [];
  const monitorServer = createServer((socket) => closePromises.push(once(socket.resume(), 'close')));
  await once(monitorServer.listen(0, '127.0.0.1'), 'listening');
  t.after(() => monitorServer.close());
  const child = `net.connect(${monitorServer.address().port}, '127.0.0.1', () => console.log('up'))`;
  const command = createScriptCommand(
    `child_process.spawn(process.execPath, ['-e', args[0]]).stdout.once('data', () => ${FETCH_SCRIPT}.then(() => process.exit()))`,
    child,
  );
  return { command, monitorServer, closePromises };
}

describe('http-sparring audit', { concurrency: 2 }, () => {
  test('a correct program exits with 0, and trusts the CA through environment variables', async () => {
    const { code, stdout, stderr } = await startAudit(
      '--only',
      'good-certificate,expired',
      '--only=short-body',
      ...createScriptCommand(FETCH_SCRIPT),
    );
    assert.equal(code, 0, stdout);
    assert.match(stdout, /^pass +expired +an error +error: exit code 1: TypeError: fetch failed$/m);
    assert.match(stdout, /\n3 pass, 0 fail, 0 note, 0 skip\n$/);
    assert.match(stderr, /^\[1\/3\] pass good-certificate\n\[2\/3\] .*\n\[3\/3\] .*\n$/);
  });

  test('an audit in which every scenario is skipped exits with 1, and reports the reason', async () => {
    const { code, stdout } = await startAudit(
      '--only',
      'credentials-to-other-port',
      ...createScriptCommand(FETCH_SCRIPT),
    );
    assert.equal(code, 1);
    assert.match(
      stdout,
      /^Nothing was audited: every scenario was skipped\.\n[^]* sent no Authorization header\n/,
    );
  });

  test('a flawed program exits with 1, and --json prints only the report', async () => {
    const { code, stdout } = await startAudit(
      '--json',
      '--only',
      'short-body',
      ...createScriptCommand(`${FETCH_SCRIPT}.catch(() => {})`),
    );
    assert.equal(code, 1);
    const { ok, results } = JSON.parse(stdout);
    assert.equal(ok, false);
    assert.equal(results[0].observed, 'returned an empty body');
    assert.match(results[0].reproduce, /^npx http-sparring audit --only short-body -- /);
  });

  test(
    'the reproduce command line of a failure reproduces it in a POSIX shell',
    { skip: skipOnWindows('sh') },
    async () => {
      const specialArgument = `it's "$HOME" & *`;
      const flawedCommand = createScriptCommand(
        `assert.equal(args[0].length, ${specialArgument.length}); ${FETCH_SCRIPT}.catch(() => {})`,
        specialArgument,
      );
      const firstRun = await startAudit(
        '--json',
        '--only',
        'chunked,short-body',
        '--deadline=20s',
        ...flawedCommand,
      );
      const failure = JSON.parse(firstRun.stdout).results[1];
      assert.match(failure.reproduce, /^npx http-sparring audit --only short-body --deadline 20s -- /);
      const commandLine = failure.reproduce.replace('npx http-sparring audit', '"$0" "$1" audit --json');
      const { stdout } = spawnSync('sh', ['-c', commandLine, process.execPath, CLI], { encoding: 'utf8' });
      assert.deepEqual(JSON.parse(stdout).results, [failure]);
    },
  );

  test('{ca} and {method} are substituted, and other braces are unchanged', async () => {
    const source = `
      assert.equal(args[2], '%{other}');
      const options = { ca: fs.readFileSync(args[0].slice(3)), method: args[1] };
      (url.startsWith('https') ? https : http).request(url, options, (body) => body.pipe(process.stdout)).end()`;
    const only = ['--only', 'good-certificate,post-after-reset'];
    const { stdout } = await startAudit(
      '--json',
      ...only,
      ...createScriptCommand(source, 'ca={ca}', '{method}', '%{other}'),
    );
    assert.deepEqual(getVerdicts(JSON.parse(stdout)), {
      'good-certificate': 'pass',
      'post-after-reset': 'pass',
    });
  });

  test('a program that exceeds --deadline is killed, and so are its children', async (t) => {
    const { command, closePromises } = await createHangingCommand(t);
    const { code, stdout } = await startAudit('--only', 'hang-in-body', '--deadline', '2s', ...command);
    assert.equal(code, 1);
    assert.match(stdout, /^FAIL +hang-in-body .* no result after 2s$/m);
    assert.ok((await Promise.all(closePromises)).length >= 3);
  });

  test('SIGINT kills the program and its children', NEEDS_SIGNALS, async (t) => {
    const { command, monitorServer, closePromises } = await createHangingCommand(t);
    const auditRun = startAudit('--only', 'hang-in-body', '--deadline', '1m', ...command);
    while (closePromises.length < 2) await once(monitorServer, 'connection');
    auditRun.child.kill('SIGINT');
    assert.deepEqual(await auditRun, { code: 130, stdout: '', stderr: '' });
    await Promise.all(closePromises);
  });
});
