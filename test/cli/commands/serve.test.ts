import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { test } from 'node:test';
import { createTempDirectory } from '../../support/directories.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';
import { startServingCommand } from '../command.ts';
import { NEEDS_SIGNALS } from '../../support/platform.ts';

test('serve prints its URL, example commands, and each exchange', async (t) => {
  const command = await startServingCommand(t);
  await command.waitForText(
    new RegExp(`^Listening on ${command.url}\n\nTry:\n  curl ${command.url}echo/head `),
  );
  assert.equal(await command.fetchText('repeat/2/ab?q'), 'abab');
  await command.waitForText(/^\d\d:\d\d:\d\d 200 GET \/repeat\/2\/ab\?q {2}4 B in [\d.]+m?s$/m);
  await sendRawRequest(command, '/fault/head/close');
  await command.waitForText(/ --- GET \/fault\/head\/close {2}after [\d.]+m?s {2}fault$/m);
  await sendRawBytes(command, 'nonsense\r\n\r\n');
  await command.waitForText(/ 400 bad request: /);
  const { stdout, stderr } = await command.stop();
  assert.ok(!stdout.includes('\x1b'));
  assert.equal(stderr, '');
});

for (const [flags, expectsExamples] of [
  [['--strict'], false],
  [['--no-fixed-routes'], false],
  [['--strict', '--fixed-routes'], true],
]) {
  test(`with ${flags.join(' ')}, serve ${expectsExamples ? 'prints' : 'omits'} the fixed-route examples`, async (t) => {
    const command = await startServingCommand(t, flags);
    await command.fetchText('echo');
    await command.waitForText(/ GET \/echo /);
    assert.equal((await command.stop()).stdout.includes('Try:'), expectsExamples);
  });
}

for (const signal of ['SIGINT', 'SIGTERM']) {
  test(`${signal} shuts the server down cleanly while a request is in progress`, NEEDS_SIGNALS, async (t) => {
    const command = await startServingCommand(t, ['--temp-directory']);
    const [, directory] = await command.waitForText(/^Serving (.*)\n/m);
    const reply = sendRawRequest(command, '/delay/600');
    await command.waitForText(/ \.\.\. GET \/delay\/600$/m);
    const { code, stdout, stderr } = await command.stop(signal);
    assert.deepEqual([code, stderr, existsSync(directory)], [0, '', false]);
    assert.match(stdout, /GET \/delay\/600 .* closed\n$/);
    assert.equal((await reply).text, '');
  });
}

test('with --strict, serve exits with 1 on SIGTERM after an unmatched request', NEEDS_SIGNALS, async (t) => {
  const command = await startServingCommand(t, ['--strict']);
  await sendRawRequest(command, '/lost');
  const { code, stderr } = await command.stop('SIGTERM');
  assert.equal(code, 1);
  assert.match(stderr, /No route matches GET \/lost\./);
});

test('serve applies the directory and header flags with --forked', async (t) => {
  const cwd = createTempDirectory(t, { 'pub/a.txt': 'a', 'pub/.b': '' });
  const flags = ['pub', '--forked', '--hidden', '--no-charset', '-H', 'X-A: 1', '--no-keep-alive'];
  const command = await startServingCommand(t, flags, { cwd });
  const { headers } = await fetch(`${command.url}a.txt`);
  assert.deepEqual(
    ['content-type', 'x-a', 'connection'].map((name) => headers.get(name)),
    ['text/plain', '1', 'close'],
  );
  assert.match(await command.fetchText(), /href="\.b"/);
});

test('the output names the limit that refused or closed a connection', async (t) => {
  const maxconnCommand = await startServingCommand(t, ['--maxconn', '1']);
  const clients = [await connectRawClient(maxconnCommand), await connectRawClient(maxconnCommand)];
  await maxconnCommand.waitForText(/connection refused: .*maxconn/);
  for (const { socket } of clients) socket.destroy();
  const timeoutCommand = await startServingCommand(t, ['--timeout', '50ms']);
  await (
    await connectRawClient(timeoutCommand)
  ).ended;
  await timeoutCommand.waitForText(/connection closed: .*timeout/);
});

test('serve reports the TLS handshake failure of a client that does not trust the certificate', async (t) => {
  const command = await startServingCommand(t, ['--https']);
  await command.waitForText(/curl --cacert \S+ https:/);
  await assert.rejects(command.fetchText(), /fetch failed/);
  await command.waitForText(/TLS handshake failed: /);
});

test('--json prints JSON lines only', async (t) => {
  const command = await startServingCommand(t, ['--json']);
  for (const body of ['größe', Buffer.from([255])]) {
    await (await fetch(`${command.url}echo/body?a`, { method: 'POST', body })).arrayBuffer();
  }
  await sendRawBytes(command, 'nonsense\r\n\r\n');
  const { stdout } = await command.stop();
  const [listeningEvent, textExchange, binaryExchange, badRequest] = stdout
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
  assert.deepEqual(listeningEvent, { type: 'listening', url: command.url, pid: command.child.pid });
  assert.deepEqual(
    [textExchange.type, textExchange.outcome, textExchange.response.status],
    ['exchange', 'completed', 200],
  );
  assert.deepEqual(
    [textExchange.request.target, textExchange.request.body, textExchange.request.bodyBytes],
    ['/echo/body?a', 'größe', 7],
  );
  assert.deepEqual(textExchange.request.rawHeaders[0], ['host', new URL(command.url).host]);
  assert.equal(binaryExchange.request.bodyBase64, '/w==');
  assert.deepEqual([badRequest.type, badRequest.status], ['bad-request', 400]);
});

test('--json --verbose prints a request that is still in progress, with its raw headers', async (t) => {
  const command = await startServingCommand(t, ['--json', '--verbose']);
  const { socket } = await connectRawClient(command);
  t.after(() => socket.destroy());
  socket.write('POST /delay/600 HTTP/1.1\r\nhOsT: a\r\nX-A: 1\r\nx-a: 2\r\nContent-Length: 2\r\n\r\nhi');
  const [line] = await command.waitForText(/^\{"type":"request".*\n/m);
  const { request } = JSON.parse(line);
  assert.deepEqual(request.rawHeaders.flat(), ['hOsT', 'a', 'X-A', '1', 'x-a', '2', 'Content-Length', '2']);
  assert.equal(request.body, 'hi');
});

test('concurrent exchanges are all printed', async (t) => {
  const command = await startServingCommand(t);
  await Promise.all([1, 2, 3, 4, 5].map((number) => command.fetchText(`delay/0.1?${number}`)));
  assert.equal((await command.stop()).stdout.match(/ 200 GET \/delay/g).length, 5);
});

test('--verbose prints headers, and escapes their control characters', async (t) => {
  const command = await startServingCommand(t, ['--verbose'], { env: { FORCE_COLOR: '1' } });
  await sendRawRequest(command, '/status/404', { headers: { 'X-Odd': 'a\x9bb' } });
  const { stdout } = await command.stop();
  for (const expectedText of ['\x1b[33m404\x1b[39m', '> X-Odd: a\\x9bb', '< connection: close']) {
    assert.ok(stdout.includes(expectedText), expectedText);
  }
});

test('--quiet prints only the URL', async (t) => {
  const command = await startServingCommand(t, ['--quiet']);
  await command.fetchText();
  assert.equal((await command.stop()).stdout, `Listening on ${command.url}\n`);
});

test('serve keeps running after its stdout and stderr are closed', NEEDS_SIGNALS, async (t) => {
  const command = await startServingCommand(t, ['--log', '-']);
  command.child.stdout.destroy();
  command.child.stderr.destroy();
  for (let requestIndex = 0; requestIndex < 3; requestIndex++)
    assert.equal(await command.fetchText('repeat/1/a'), 'a');
  assert.equal((await command.stop()).code, 0);
});

test('serve warns if --address is not a loopback address', async (t) => {
  const getStderr = async (address) =>
    (await (await startServingCommand(t, ['--address', address])).stop()).stderr;
  assert.match(await getStderr('0.0.0.0'), /^Warning: 0\.0\.0\.0 is not a loopback address/);
  assert.equal(await getStderr('localhost'), '');
});

test("--json escapes a client's control characters", async (t) => {
  const command = await startServingCommand(t, ['--json']);
  const body = '\x9b2J\x7f\u202e\u2028';
  await (await fetch(`${command.url}echo`, { method: 'POST', body })).arrayBuffer();
  const [line] = await command.waitForText(/^\{"type":"exchange"[^\n]*(?=\n)/m);
  assert.match(line, /^[ -~]+$/);
  assert.equal(JSON.parse(line).request.body, body);
});
