// On Windows, npm and every command that npm installs is a batch file, whose arguments pass through cmd.exe.
import assert from 'node:assert/strict';
import { delimiter, join } from 'node:path';
import { describe, test } from 'node:test';
import { createTempDirectory } from '../support/directories.ts';
import { ON_WINDOWS } from '../support/platform.ts';
import { spawnCommand } from './command.ts';

const SPECIAL_ARGUMENTS = [
  ...['a b', '', 'a&b', 'a|b>c<d', '^a^', '(a)', 'a,b;c=d', '*', 'größe €'],
  ...['"', 'say "a" & b', 'a"&b', 'a\\', 'a\\"b'],
  ...['%', '%PATH%', 'a%20b%20c', '!PATH!'],
];

/** Creates a directory with `the tools/x.cmd`, which passes its arguments to `script`, as npm's batch files do. */
function createBatchFileDirectory(t, script) {
  const batch = `@"${process.execPath}" "%~dp0x.mjs" %*\r\n`;
  return createTempDirectory(t, { 'the tools/x.cmd': batch, 'the tools/x.mjs': script });
}

describe('a batch file', { skip: !ON_WINDOWS && 'only Windows has batch files' }, () => {
  const PRINT_ARGUMENTS_SCRIPT = 'console.log(JSON.stringify(process.argv.slice(2))); process.exitCode = 7;';

  for (const name of ['x', 'x.cmd', './the tools/x.cmd']) {
    test(`run -- ${name} passes each argument unchanged`, async (t) => {
      const cwd = createBatchFileDirectory(t, PRINT_ARGUMENTS_SCRIPT);
      const env = { PATH: join(cwd, 'the tools') + delimiter + process.env.PATH };
      const { code, stdout } = await spawnCommand(t, ['run', '--', name, ...SPECIAL_ARGUMENTS], { cwd, env })
        .exited;
      assert.deepEqual([code, JSON.parse(stdout)], [7, SPECIAL_ARGUMENTS]);
    });
  }

  test('an argument with a line break, which cmd.exe would truncate, is rejected', async (t) => {
    const cwd = createBatchFileDirectory(t, PRINT_ARGUMENTS_SCRIPT);
    for (const [subcommand, expectedCode] of [
      ['run', 126],
      ['audit', 2],
    ]) {
      const args = [subcommand, '--', 'the tools/x.cmd', '{url}', 'a\nb'];
      const { code, stdout, stderr } = await spawnCommand(t, args, { cwd }).exited;
      assert.deepEqual([code, stdout], [expectedCode, '']);
      assert.match(stderr, /Cannot run .* line breaks/);
    }
  });

  test('audit passes each argument unchanged', async (t) => {
    const cwd = createBatchFileDirectory(
      t,
      `import assert from 'node:assert/strict';
      const [url, ...args] = process.argv.slice(2);
      assert.deepEqual(args, ${JSON.stringify(SPECIAL_ARGUMENTS)});
      process.stdout.write(await (await fetch(url)).text());`,
    );
    const args = [
      'audit',
      '--only=chunked',
      '--deadline=60s',
      '--',
      'the tools/x.cmd',
      '{url}',
      ...SPECIAL_ARGUMENTS,
    ];
    const { code, stdout } = await spawnCommand(t, args, { cwd }).exited;
    assert.equal(code, 0, stdout);
    assert.match(stdout, /^1 pass, 0 fail/m);
  });

  test('run -- npm test runs the package script', async (t) => {
    const cwd = createTempDirectory(t, {
      'package.json': JSON.stringify({ scripts: { test: 'node get.mjs' } }),
      'get.mjs': `console.log(await (await fetch(process.env.SPARRING_URL + 'repeat/3/x')).text());`,
    });
    const { code, stdout } = await spawnCommand(t, ['run', '--', 'npm', 'test'], { cwd }).exited;
    assert.equal(code, 0);
    assert.match(stdout, /^xxx$/m);
  });
});
