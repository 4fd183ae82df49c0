import assert from 'node:assert/strict';
import { test } from 'node:test';
import { writeFiles, createTempDirectory } from '../support/directories.ts';
import { spawnCommand, startServingCommand } from './command.ts';
import { NEEDS_SIGNALS } from '../support/platform.ts';

for (const [file, flags, createSource] of [
  ['h.mjs', [], (prefix) => `export default (_, { state }) => '${prefix}' + state.count++;`],
  ['h.mjs', ['--forked'], (prefix) => `export default (_, { state }) => '${prefix}' + state.count++;`],
  ['h.cjs', [], (prefix) => `module.exports = (_, { state }) => '${prefix}' + state.count++;`],
  ['compiled.cjs', [], (prefix) => `exports.default = (_, { state }) => '${prefix}' + state.count++;`],
]) {
  test(`SIGHUP reloads ${[file, ...flags].join(' ')}, and keeps the state`, NEEDS_SIGNALS, async (t) => {
    const cwd = createTempDirectory(t, { [file]: createSource('one') });
    const command = await startServingCommand(t, ['--handler', file, '--state', '{"count":1}', ...flags], {
      cwd,
    });
    assert.equal(await command.fetchText(), 'one1');

    writeFiles(cwd, { [file]: 'not JavaScript' });
    command.child.kill('SIGHUP');
    await command.waitForText(/The previous handler remains active, because .* cannot be loaded/, 'stderr');
    assert.equal(await command.fetchText(), 'one2');

    writeFiles(cwd, { [file]: createSource('two') });
    command.child.kill('SIGHUP');
    await command.waitForText(/^Reloaded /m);
    assert.equal(await command.fetchText(), 'two3');
    assert.equal((await command.stop()).code, 0);
  });
}

test('--forked with --handler prints a warning after the URL', async (t) => {
  const cwd = createTempDirectory(t, { 'h.mjs': 'export default () => {};' });
  const collectJsonEvents = async (...flags) => {
    const args = ['run', '--json', ...flags, '--', process.execPath, '--version'];
    return (await spawnCommand(t, args, { cwd }).exited).stderr
      .trimEnd()
      .split('\n')
      .map((line) => JSON.parse(line));
  };
  const [first, second] = await collectJsonEvents('--forked', '--handler', 'h.mjs');
  assert.deepEqual([first.type, second.type], ['listening', 'warning']);
  assert.match(second.message, /^--forked has no effect with --handler/);
  assert.equal((await collectJsonEvents('--forked')).length, 1);
  assert.equal((await collectJsonEvents('--handler', 'h.mjs')).length, 1);
});

test('SIGHUP also reloads the modules that the handler requires', NEEDS_SIGNALS, async (t) => {
  const cwd = createTempDirectory(t, {
    'h.cjs': `const json = require('./a.json'); module.exports = () => ({ json });`,
    'a.json': '1',
  });
  const command = await startServingCommand(t, ['--handler', 'h.cjs'], { cwd });
  writeFiles(cwd, { 'a.json': '2' });
  command.child.kill('SIGHUP');
  await command.waitForText(/^Reloaded /m);
  assert.equal(await command.fetchText(), '2');
});

test('SIGHUP without --handler prints a warning, and the server keeps running', NEEDS_SIGNALS, async (t) => {
  const command = await startServingCommand(t);
  command.child.kill('SIGHUP');
  await command.waitForText(/no --handler to reload/, 'stderr');
  assert.equal(await command.fetchText('repeat/1/a'), 'a');
});

test("a handler's error is printed once, and its timers do not delay the exit", NEEDS_SIGNALS, async (t) => {
  const source = `setInterval(() => {}, 1000); export default () => { throw new Error('boom'); };`;
  const command = await startServingCommand(t, ['--handler', 'h.mjs', '-q'], {
    cwd: createTempDirectory(t, { 'h.mjs': source }),
  });
  assert.equal((await fetch(`${command.url}a`)).status, 500);
  const { code, stderr } = await command.stop();
  assert.equal(code, 0);
  assert.match(stderr, /^Error in GET \/a: Error: boom\n +at .*h\.mjs/);
  assert.equal(stderr.match(/boom/g).length, 1);
});

for (const [file, source, message] of [
  ['h.mjs', 'export const handler = () => {};', /must have a function as its default export/],
  ['h.mjs', 'throw new Error("two\\nlines");', /cannot be loaded: two lines\n$/],
  ['h.tsx', 'export default () => {};', /--import tsx/],
]) {
  test(`an invalid handler module is rejected: ${source}`, async (t) => {
    const { code, stderr } = await spawnCommand(t, ['--handler', file], {
      cwd: createTempDirectory(t, { [file]: source }),
    }).exited;
    assert.equal(code, 2);
    assert.match(stderr, message);
  });
}
