import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import { gzipSync } from 'node:zlib';
import { testInBothModes } from '../../support/modes.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';

async function recordRequest(server, body, headers = {}) {
  await fetch(server.url('/it'), { method: 'POST', body, headers });
  return server.requests.at(-1);
}

testOnAllProtocols('a snapshot is the same on every port and protocol', async (server, { request }) => {
  await request('/it?a=1&a=2&__proto__=x', { headers: { 'X-Key': 'k' } });
  assert.deepEqual(server.requests[0].snapshot(), {
    method: 'GET',
    path: '/it',
    query: { a: ['1', '2'], ['__proto__']: 'x' },
    headers: { 'x-key': 'k' },
  });
});

testInBothModes("a snapshot's body is JSON, fields, text or base64", async (server) => {
  const jsonHeaders = { 'content-type': 'application/problem+json' };
  for (const [body, headers, expected] of [
    ['{"a":1}', jsonHeaders, { a: 1 }],
    ['null', jsonHeaders, null],
    [gzipSync('[1]'), { ...jsonHeaders, 'content-encoding': 'gzip' }, [1]],
    ['{"a"', jsonHeaders, '{"a"'],
    ['12', {}, '12'],
    [new URLSearchParams('a=1&a=2&b='), {}, { a: ['1', '2'], b: '' }],
    [Buffer.of(0xff), {}, { base64: '/w==' }],
    [
      '--x\r\n\r\na--x\r\n--x--',
      { 'content-type': 'multipart/mixed; boundary="x"' },
      '--BOUNDARY\r\n\r\na--x\r\n--BOUNDARY--',
    ],
  ]) {
    assert.deepEqual((await recordRequest(server, body, headers)).snapshot().body, expected);
  }
});

testInBothModes('two requests with the same multipart form have equal snapshots', async (server) => {
  const form = new FormData();
  form.append('title', 'Hi');
  form.append('photo', new File([Buffer.of(0xff)], 'a.jpg'));
  const snapshot = (await recordRequest(server, form)).snapshot();
  assert.deepEqual((await recordRequest(server, form)).snapshot(), snapshot);
  assert.deepEqual(snapshot.body, { title: 'Hi', photo: 'a.jpg' });
  assert.equal(snapshot.headers['content-type'], 'multipart/form-data; boundary=BOUNDARY');
});

testInBothModes('console.log shows a text body as text', async (server) => {
  assert.match(inspect(await recordRequest(server, 'größe')), /body: 'größe'.*'content-type'/s);
  assert.match(inspect(await recordRequest(server, Buffer.of(0xff))), /body: <Buffer ff>/);
});

testInBothModes(
  'a recorded request is frozen, and its headers and cookies are own enumerable properties',
  async (server) => {
    const route = server.route('/:name', (request) => ({
      json: [Object.isFrozen(request), { ...request }.cookies],
    }));
    const response = await fetch(server.url('/it'), { headers: { cookie: 'a=1' } });
    assert.deepEqual(await response.json(), [true, { a: '1' }]);
    for (const request of [server.requests[0], route.requests[0], await server.nextRequest('/:other')]) {
      const { headers, cookies } = { ...request };
      assert.deepEqual([Object.isFrozen(request), headers.cookie, cookies], [true, 'a=1', { a: '1' }]);
    }
  },
);

testInBothModes('a snapshot distinguishes non-UTF-8 query bytes and large integers', async (server) => {
  for (const query of ['B%E4r', 'B%F6r', 'B%25E4r', 'B%C3%A4r']) await fetch(server.url(`/it?q=${query}`));
  assert.deepEqual(
    server.requests.map((request) => request.snapshot().query.q),
    ['B\uFFFD%E4r', 'B\uFFFD%F6r', 'B%E4r', 'Bär'],
  );
  const body = '{"ids":[9007199254740992,9007199254740993],"next":null,"text":"9007199254740993"}';
  assert.deepEqual(
    (await recordRequest(server, body, { 'content-type': 'application/json' })).snapshot().body,
    {
      ids: [9007199254740992, { rawJSON: '9007199254740993' }],
      next: null,
      text: '9007199254740993',
    },
  );
});
