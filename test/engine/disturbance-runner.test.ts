import assert from 'node:assert/strict';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { writeFiles } from '../support/directories.ts';
import { testInBothModes } from '../support/modes.ts';
import { testOnAllProtocols } from '../support/protocols.ts';
import { connectRawClient, sendRawRequest } from '../support/raw-client.ts';

const fetchStatus = async (server, path = '/status/200', options = {}) =>
  (await fetch(server.url(path), options)).status;

async function fetchStatuses(server, requestCount) {
  const statuses = [];
  while (statuses.length < requestCount) statuses.push(await fetchStatus(server));
  return statuses;
}

testInBothModes(
  'disturb() applies once by default, repeats with times, and applies an array in order',
  async (server) => {
    server.disturb('*', 'unavailable');
    assert.deepEqual(await fetchStatuses(server, 2), [503, 200]);
    server.disturb('*', 'unavailable', { times: 2 });
    assert.deepEqual(await fetchStatuses(server, 3), [503, 503, 200]);
    const sequence = server.disturb('/status/:code', ['unavailable', null, 'rate-limited']);
    assert.deepEqual(await fetchStatuses(server, 4), [503, 200, 429, 200]);
    assert.deepEqual(
      sequence.requests.map(({ params }) => params.code),
      ['200', '200', '200'],
    );
    const unlimited = server.disturb('*', 'bad-gateway', { times: Infinity });
    assert.deepEqual(await fetchStatuses(server, 2), [502, 502]);
    unlimited.remove();
    assert.equal(await fetchStatus(server), 200);
    server.disturb('*', 'unavailable', { optional: true });
    server.reset();
    assert.equal(await fetchStatus(server), 200);
  },
);

testInBothModes(
  'only the newest matching disturbance applies, and its null entry leaves the request undisturbed',
  async (server) => {
    server.disturb('*', 'unavailable');
    server.disturb('/status/200', [null, 'rate-limited']);
    server.disturb('/other', 'bad-gateway', { optional: true });
    assert.deepEqual(await fetchStatuses(server, 4), [200, 429, 503, 200]);
  },
);

testInBothModes(
  'a request that a disturbance rejects before routing consumes no answer of a route',
  async (server) => {
    server.route('/status/200', [{ status: 201 }, { status: 202 }]);
    server.disturb('*', ['unavailable', 'bad-gateway']);
    assert.deepEqual(await fetchStatuses(server, 3), [503, 502, 202]);
  },
);

for (const cors of [true, false]) {
  testInBothModes(
    `with cors: ${cors}, a preflight is disturbed only by a pattern that specifies OPTIONS`,
    { cors },
    async (server) => {
      const headers = { Origin: 'http://shop.test', 'Access-Control-Request-Method': 'PUT' };
      const sendPreflight = async () =>
        (await sendRawRequest(server, '/status/204', { method: 'OPTIONS', headers })).status;
      server.disturb('OPTIONS *', 'rate-limited');
      server.disturb('*', 'unavailable');
      assert.deepEqual([await sendPreflight(), await sendPreflight()], [429, 204]);
      const { status, head } = await sendRawRequest(server, '/status/200', { headers });
      assert.deepEqual([status, head.includes('Allow-Origin')], [503, cors]);
    },
  );
}

testOnAllProtocols(
  'a disturbance can match on the body, even if the route is a listener',
  async (server, client) => {
    server.route('/orders', { listener: (req, res) => req.pipe(res) });
    server.disturb({ json: { id: 2 } }, 'unavailable');
    server.disturb({ where: (request) => request.text().includes('3') }, 'bad-gateway');
    const responses = [];
    for (const id of [1, 2, 3, 2]) responses.push(await client.request('/orders', { body: `{"id":${id}}` }));
    assert.deepEqual(
      responses.map(({ status }) => status),
      [200, 503, 502, 200],
    );
    assert.equal(responses[0].body, '{"id":1}');
  },
);

testInBothModes(
  "a disturbance adds to the answer's delay, merges its headers, and replaces its other fields",
  async (server) => {
    const slowThrottles = {
      throttle: { bytes: 1, every: '10m' },
      uploadThrottle: { bytes: 1, every: '10m' },
    };
    const fault = { at: 'head', effect: 'close' };
    server.route('/a', {
      body: 'hello',
      delay: 40,
      headers: { A: 1, B: 1 },
      keepAlive: true,
      fault,
      ...slowThrottles,
    });
    const fastThrottle = { bytes: 2, every: 1 };
    const pauseFault = { at: 'body', effect: 'pause', delay: 40 };
    const headers = { b: 2, C: 2, Server: null };
    server.disturb('/a', {
      delay: 40,
      headers,
      keepAlive: false,
      fault: pauseFault,
      throttle: fastThrottle,
      uploadThrottle: fastThrottle,
    });
    const client = await connectRawClient(server);
    await client.write('PUT /a HTTP/1.1\r\nHost: localhost\r\nContent-Length: 5\r\n\r\nhello');
    const { text } = await client.ended;
    assert.match(
      text,
      /^HTTP\/1.1 200 OK\r\nDate: .*\r\nA: 1\r\nb: 2\r\nC: 2\r\n[^]*Connection: close\r\n\r\nhello$/,
    );
    const { outcome, duration } = await server.nextExchange();
    assert.deepEqual([outcome, duration >= 120], ['completed', true]);
    assert.match(server.timeline(), /disturbance: PUT \/a, \{ delay: 40, headers: \{ b: 2/);
  },
);

testInBothModes("a named disturbance replaces the answer's fault", async (server) => {
  server.route('/a', { body: 'hello', fault: { at: 'body', effect: 'reset' } });
  server.disturb('/a', ['bad-gateway', 'cut-reply']);
  const replaced = await sendRawRequest(server, '/a');
  assert.deepEqual([replaced.body, replaced.ending], ['502 Bad Gateway\n', 'FIN']);
  const truncated = await sendRawRequest(server, '/a');
  assert.deepEqual([truncated.body, truncated.ending], ['he', 'FIN']);
});

testOnAllProtocols(
  "an 'upload' fault is injected at fault.bytes for a disturbance, a listener and a rewrite",
  async (server, client) => {
    const fault = { at: 'upload', effect: 'close', bytes: 3 };
    const route = server.route('/route', 'unused');
    server.disturb('/route', { fault });
    server.route('/listener', {
      listener: (req, res) =>
        req
          .resume()
          .on('error', () => {})
          .on('end', () => res.end()),
      fault,
    });
    server.route('/same', { rewrite: '/same', fault });
    for (const path of ['/route', '/listener', '/same']) {
      const { upload, result } = client.open(path, { method: 'PUT' });
      upload.write('hello');
      assert.ok((await result).error);
      const { request, outcome } = await server.nextExchange(path);
      assert.deepEqual([request.text(), request.complete, outcome], ['hel', false, 'fault']);
    }
    assert.equal(route.requests.length, 0);
  },
);

testInBothModes(
  'a disturbance does not mask a handler error, and an unsupported fault is reported',
  { http2: true },
  async (server) => {
    server.route('/throws', () => JSON.parse(''));
    server.disturb('/throws', 'lost-reply');
    assert.equal(await fetchStatus(server, '/throws'), 500);
    server.disturb('*', { fault: { at: 'head', effect: 'goaway' } });
    assert.equal(await fetchStatus(server), 500);
    const [thrownError, unsupportedFaultError] = server.takeErrors();
    assert.equal(thrownError.name, 'SyntaxError');
    assert.match(
      unsupportedFaultError.message,
      /'goaway' is an HTTP\/2 frame, but this request was received over HTTP\/1.1/,
    );
  },
);

testInBothModes('verify() reports a disturbance that has remaining injections', async (server) => {
  server.disturb('/optional', 'no-reply', { optional: true });
  server.disturb('/removed', 'no-reply').remove();
  server.disturb('/status/201', ['unavailable', null]);
  server.disturb('/status/202', 'unavailable', { times: Infinity });
  for (const code of [201, 202]) await fetchStatus(server, `/status/${code}`);
  server.verify();
  server.disturb('GET /status/200', ['unavailable', null, 'no-reply']);
  const unused = server.disturb('POST /status/200', 'lost-reply');
  await fetchStatus(server);
  assert.throws(server.verify, ({ message }) => {
    assert.match(
      message,
      /^The disturbance of GET \/status\/200 with unavailable, null, no-reply \(disturbance-runner.test.ts:\d+\) matched 1 of its 3 requests\./,
    );
    assert.match(
      message,
      /of POST \/status\/200 with lost-reply \(.*\) was never injected\.\nNearest: GET \/status\/200/,
    );
    return true;
  });
  unused.remove();
});

testInBothModes('disturb() throws on invalid arguments and after close()', async (server) => {
  const uploadDisturbance = { fault: { at: 'upload', effect: 'close' } };
  for (const [args, message] of [
    [['*', 'lost-replay'], /no disturbance called 'lost-replay'\. Did you mean 'lost-reply'\?/],
    [['*', 'constructor'], /The names are lost-request, unavailable, /],
    [['*'], /^A disturbance must be a name such as 'lost-reply', or an object .* but was undefined/],
    [['*', null], /but was null/],
    [['*', {}], /but was \{\}/],
    [['*', []], /at least one disturbance/],
    [['*', [null]], /at least one disturbance/],
    [['*', ['no-reply', undefined]], /but was undefined/],
    [['*', { status: 503 }], /Unknown key 'status' in the disturbance\. For a status .* use route\(\)/],
    [['*', { delay: 'soon' }], /^delay must be .* but was 'soon'/],
    [['*', { fault: { at: 'head', effect: 'goaway' } }], /http2: true/],
    [['*', ['no-reply'], { times: 2 }], /^times must be omitted with an array/],
    [['*', 'no-reply', { times: 0 }], /^times must be a whole number above 0/],
    [['*', 'no-reply', { early: true }], /Unknown key 'early' in the options of disturb\(\)/],
    [
      [{ json: 1 }, uploadDisturbance],
      /json needs the whole body, which an 'upload' fault does not wait for/,
    ],
    [[{ body: 'a' }, { uploadThrottle: { bytes: 1, every: 1 } }], /which an uploadThrottle does not/],
  ]) {
    assert.throws(() => server.disturb(...args), { message });
  }
  server.verify();
  await server.close();
  assert.throws(() => server.disturb('*', 'no-reply'), /disturb\(\) was called after the server was closed/);
});

testInBothModes(
  'a rewrite to the same path keeps its delay, fault and headers',
  { directory: true },
  async (server) => {
    server.route('/repeat/4/a', {
      rewrite: '/repeat/4/a',
      delay: 30,
      headers: { A: 1 },
      fault: { at: 'body', effect: 'close' },
    });
    const { head, body } = await sendRawRequest(server, '/repeat/4/a');
    assert.deepEqual([head.includes('\r\nA: 1\r\n'), body], [true, 'aa']);
    assert.ok((await server.nextExchange()).duration >= 30);
  },
);

test('a catch-all rewrite that matches its own target applies its delay once', async (t) => {
  t.mock.timers.enable({ apis: ['setTimeout'] });
  await withServer({ clock: 'test', directory: true }, async (server) => {
    writeFiles(server.directory, { 'index.html': 'app' });
    server.route('/*', { rewrite: '/index.html', delay: '10s' });
    for (const path of ['/page', '/index.html']) {
      const pendingResponse = sendRawRequest(server, path);
      await server.nextRequest(path);
      await server.settle();
      t.mock.timers.tick(9999);
      await server.settle();
      assert.equal(server.exchanges.at(-1)?.request.path === path, false);
      t.mock.timers.tick(1);
      assert.equal((await pendingResponse).body, 'app');
    }
  });
});

testInBothModes("a reply created by spreading node-fetch's Response is an error", async (server) => {
  const message = /made by spreading a Response.*server\.disturb\(/;
  const createSpreadReply = () => ({ [Symbol('Response internals')]: { status: 201 }, delay: 1 });
  assert.throws(() => server.route('/a', createSpreadReply()), { message });
  server.route('/a', createSpreadReply);
  assert.equal(await fetchStatus(server, '/a'), 500);
  assert.match(server.takeErrors()[0].message, message);
});
