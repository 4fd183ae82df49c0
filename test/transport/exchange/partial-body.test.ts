import assert from 'node:assert/strict';
import { constants, gunzipSync } from 'node:zlib';
import { testOnAllProtocols } from '../../support/protocols.ts';

const FIRST_EVENT = 'data: one\n\n';
const headers = { 'Content-Type': 'text/event-stream' };

/** Each answer, and the prefix of its body that the client receives. */
const CASES = {
  response: [() => new Response('abcdefgh'), 'abcd'],
  listener: [{ listener: (_, response) => response.writeHead(200).end('abcdefgh') }, 'abcd'],
  'empty-first-chunk': [{ body: ['', 'abcd'] }, 'ab'],
  'one-byte': [{ body: ['a'] }, ''],
  'one-event': [{ sse: [{ data: 'one' }] }, ''],
  'one-event-response': [
    () => new Response('data: one\n\n', { headers: { 'Content-Type': 'text/event-stream' } }),
    '',
  ],
  'events-in-one-chunk': [
    () => new Response('data: one\n\ndata: two\n\n', { headers: { 'Content-Type': 'text/event-stream' } }),
    FIRST_EVENT,
  ],
  'events-with-length': [{ headers, body: `${FIRST_EVENT}data: ${'x'.repeat(99)}\n\n` }, FIRST_EVENT],
  'split-event': [{ headers, body: ['data: o', 'ne\r\n', '\r\nda', 'ta: two\r\n\r\n'] }, 'data: one\r\n\r\n'],
  'open-stream': [
    {
      listener: (_, response) =>
        response.writeHead(200, { 'Content-Type': 'text/event-stream' }).write('data: one\n\n'),
    },
    FIRST_EVENT,
  ],
  gzip: [{ sse: [{ data: 'one' }, { data: 'two' }], encoding: 'gzip' }, FIRST_EVENT],
};

testOnAllProtocols(
  "'cut-reply' truncates every kind of body, and truncates an event stream at an event boundary",
  async (server, client) => {
    for (const [name, [answer, expectedPrefix]] of Object.entries(CASES)) {
      server.route(`/${name}`, answer);
      server.disturb(`/${name}`, 'cut-reply');
      const { status, bytes, error } = await client.request(`/${name}`);
      const body = name === 'gzip' ? gunzipSync(bytes, { finishFlush: constants.Z_SYNC_FLUSH }) : bytes;
      assert.deepEqual([name, status, String(body), Boolean(error)], [name, 200, expectedPrefix, true]);
    }
  },
);

testOnAllProtocols("'stalled-reply' withholds bytes of a Response", async (server, { open }) => {
  server.route('/it', () => new Response('abcdefgh'));
  server.disturb('/it', 'stalled-reply');
  const call = open('/it');
  call.upload.end();
  await call.waitForText('abcd');
  call.abort();
  assert.equal((await server.nextExchange()).response.bytes, 4);
});
