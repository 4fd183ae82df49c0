// No credential of a request reaches a message, a log, a snapshot or the command's output.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { inspect } from 'node:util';
import { gzipSync } from 'node:zlib';
import { explore, serve, withServer } from 'http-sparring';
import { audit } from 'http-sparring/audit';
import { startServingCommand } from '../cli/command.ts';
import { testEachMode } from '../support/modes.ts';
import { sendRawRequest, sendRawBytes } from '../support/raw-client.ts';

/** Every credential starts with these characters, so a truncated one is found too. */
const MARKER = 'Zq7';
const TOKEN = `${MARKER}0123456789abcdefghij`;
const PASSWORD = `${MARKER}pw`;
const BASIC = btoa(`${TOKEN}:`);
const HEADERS = {
  Authorization: `Basic ${BASIC}`,
  'Proxy-Authorization': `Bearer ${TOKEN}`,
  Cookie: `sid=${TOKEN}`,
  'X-Api-Key': TOKEN,
  Referer: `http://shop.test/?token=${TOKEN}`,
  'Content-Type': 'application/json',
};
const BODY = JSON.stringify({ user: { password: PASSWORD } });

function assertRedacted(text) {
  assert.match(text, /REDACTED-/);
  assert.doesNotMatch(text, new RegExp(`${MARKER}|${BASIC.slice(0, 8)}`));
}

const getRejectionMessage = (promise) => promise.then(assert.fail, ({ message }) => message);
const postLogin = (url) =>
  fetch(`${url}?access_token=${TOKEN}`, { method: 'POST', headers: HEADERS, body: BODY });

testEachMode(
  'everything that a server prints is redacted, and the request keeps its values',
  async (forked) => {
    let log = '';
    const server = await serve({ forked, strict: true, log: { write: (line) => (log += line) } });
    const pattern = {
      path: '/login',
      headers: { 'x-api-key': `${TOKEN}x`, cookie: `sid=${TOKEN}x` },
      json: { user: { password: `${PASSWORD}x` } },
    };
    server.expect(pattern, 'ok');
    server.route(`/other?api_key=${TOKEN}`, 'ok');
    server.route('/throws', () => Promise.reject(new Error('Failed.')));
    const notFoundBody = await (await postLogin(server.url('/login'))).text();
    await postLogin(server.url('/throws'));
    await sendRawRequest(server, `http://ada:${PASSWORD}@shop.test/`);
    // Each length puts the token across the offset at which one of the messages truncates a target.
    for (const length of [60, 105, 280])
      await sendRawRequest(server, `${'/'.padEnd(length, 'x')}?token=${TOKEN}`);
    await sendRawBytes(server, `GET ${'/'.padEnd(60, 'x')}?token=${TOKEN} HTTP/1.1\r\nBad Header\r\n\r\n`);
    const [request] = server.requests;

    assert.match(
      notFoundBody,
      /headers.x-api-key: expected "REDACTED-(\w{8})", received "REDACTED-(?!\1)\w{8}"/,
    );
    assert.equal(request.headers['x-api-key'], TOKEN);
    assert.equal(request.json().user.password, PASSWORD);
    for (const text of [
      notFoundBody,
      JSON.stringify(request.snapshot()),
      inspect(request),
      await getRejectionMessage(request.form()),
      await getRejectionMessage(server.nextRequest(pattern, { timeout: 1 })),
      server.timeline(),
      await getRejectionMessage(server.close()),
      log,
    ])
      assertRedacted(text);
  },
);

test('a snapshot is redacted, whatever the format of the body', () =>
  withServer({ fallback: 'ok' }, async (server) => {
    const multipart = new FormData();
    multipart.append('password', PASSWORD);
    for (const [body, type] of [
      [multipart],
      [new URLSearchParams({ password: PASSWORD })],
      [BODY, 'text/plain'],
      [BODY, 'application/x-www-form-urlencoded'],
      [BODY.slice(0, -3), 'application/json'],
    ]) {
      await fetch(server.url('/'), { method: 'POST', body, headers: type ? { 'Content-Type': type } : {} });
      assertRedacted(JSON.stringify(server.requests.at(-1).snapshot()));
    }
    const body = Buffer.from(`password=${PASSWORD}&name=\xe4`, 'latin1');
    await fetch(server.url('/'), { method: 'POST', body, headers: { 'Content-Type': 'text/plain' } });
    assertRedacted(atob(server.requests.at(-1).snapshot().body.base64));
  }));

test('the error about an unreadable body quotes no credential', () =>
  withServer({ fallback: 'ok' }, async (server) => {
    await fetch(server.url('/'), {
      method: 'POST',
      body: `{"name":"a long name","password":"${PASSWORD}","":x}`,
    });
    assert.throws(
      () => server.requests[0].json(),
      (error) => /excerpt is omitted/.test(error.message) && !/7pw/.test(inspect(error)),
    );
    const body = `--b\r\nContent-Disposition: form-data; name=password\r\n${PASSWORD}\r\n--b--`;
    await fetch(server.url('/'), {
      method: 'POST',
      body,
      headers: { 'Content-Type': 'multipart/form-data; boundary=b' },
    });
    assertRedacted(await getRejectionMessage(server.requests[1].form()));
  }));

test('a mismatch message reports when two different passwords share a placeholder', () =>
  withServer({}, async (server) => {
    server.route({ query: { password: 'hunter2' } }, 'ok', { optional: true });
    const { body } = await sendRawRequest(server, '/login?password=guess282');
    assert.match(body, /expected ("REDACTED-\w\w"), received \1 \(the redacted values differ\)/);
  }));

test('the reports of explore and audit are redacted', async () => {
  const search = explore(
    async (server) => {
      server.route('/login', 'ok');
      const response = await postLogin(server.url('/login'));
      if (!response.ok) throw new Error(`${response.url} failed for ${BODY}`);
    },
    { disturbances: ['unavailable'] },
  );
  assertRedacted(await getRejectionMessage(search));
  const report = await audit(() => Promise.reject(new Error(`Refused Bearer ${TOKEN}`)), {
    only: 'short-body',
  });
  assertRedacted(String(report));
});

for (const flags of [['--verbose'], ['--verbose', '--json']]) {
  test(`the command's output is redacted with ${flags.join(' ')}`, async (t) => {
    const command = await startServingCommand(t, flags);
    await postLogin(`${command.url}echo`);
    await sendRawBytes(command, `GET / HTTP/1.1\r\nX-Api-Key:${TOKEN}\r\nBad Header\r\n\r\n`);
    const headers = { 'Content-Type': 'application/json', 'Content-Encoding': 'gzip' };
    await fetch(`${command.url}status/204`, { method: 'POST', headers, body: gzipSync(BODY) });
    await command.waitForText(/"status":204|204 POST/);
    const { stdout } = await command.stop();
    assertRedacted(stdout);
    assert.doesNotMatch(stdout, /bodyBase64/);
  });
}

test('an inspected exchange shows no credential from the request or response headers', () =>
  withServer({}, async (server) => {
    server.route('/', { headers: { 'Set-Cookie': `sid=${TOKEN}` } });
    await fetch(server.uri, { headers: { 'X-Client-Secret': TOKEN, 'X-Password': PASSWORD } });
    const exchange = await server.nextExchange();
    assertRedacted(inspect(exchange, { depth: 5 }));
    assert.equal(exchange.response.headers['set-cookie'], `sid=${TOKEN}`);
  }));
