import assert from 'node:assert/strict';
import { once } from 'node:events';
import { describe } from 'node:test';
import zlib from 'node:zlib';
import { firstValueFrom, Subject } from 'rxjs';
import { EventSource } from 'undici';
import { testInBothModes } from '../../support/modes.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';

testOnAllProtocols('data is optional in an sse event', async (server, { request }) => {
  const sse = [{ comment: 'a\nb' }, { retry: '2s' }, { comment: '', id: 1, data: '' }, { data: null }];
  server.route('/it', { sse });
  assert.equal((await request('/it')).body, ': a\n: b\n\nretry: 2000\n\n: \nid: 1\ndata: \n\ndata: null\n\n');
});

testInBothModes(
  'an EventSource ignores heartbeat comments, and resumes with Last-Event-ID after a fault',
  async (server, t) => {
    server.route('/feed', [
      {
        sse: [
          { retry: '10ms' },
          { comment: 'heartbeat' },
          { id: 1, data: 'first' },
          { comment: 'heartbeat' },
        ],
        fault: { at: 'body', effect: 'close', bytes: Infinity, delay: '50ms' },
      },
      { sse: [{ id: 2, data: 'second' }] },
    ]);
    const source = new EventSource(server.url('/feed'));
    t.after(() => source.close());
    const messages = [];
    while (messages.length < 2) {
      messages.push(await new Promise((resolve) => (source.onmessage = ({ data }) => resolve(data))));
    }
    assert.deepEqual(messages, ['first', 'second']);
    assert.deepEqual(
      [server.exchanges[0].outcome, server.requests[1].headers['last-event-id']],
      ['fault', '1'],
    );
  },
);

describe('zstd', () => {
  testOnAllProtocols('encodes a body, alone or combined with another coding', async (server, { request }) => {
    const body = 'abc'.repeat(100_000);
    server.route('/one', { body, encoding: 'zstd' });
    server.route('/two', { body: [body, body], encoding: ['zstd', 'gzip'] });
    const [singleEncoded, doubleEncoded] = [await request('/one'), await request('/two')];
    assert.deepEqual(
      [singleEncoded.headers['content-encoding'], doubleEncoded.headers['content-encoding']],
      ['zstd', 'zstd, gzip'],
    );
    assert.ok(String(zlib.zstdDecompressSync(singleEncoded.bytes)) === body);
    assert.ok(String(zlib.zstdDecompressSync(zlib.gunzipSync(doubleEncoded.bytes))) === body + body);
  });

  testOnAllProtocols(
    'each chunk of a streamed body can be decoded on arrival',
    async (server, { open, isHttp2 }) => {
      const interception = firstValueFrom(server.intercept('/it'));
      const { upload } = open('/it');
      const responseEvent = once(upload.end(), 'response');
      const body = new Subject();
      void (await interception).reply({ body, encoding: 'zstd' });
      const [response] = await responseEvent;
      const decoded = (isHttp2 ? upload : response).pipe(zlib.createZstdDecompress());
      for (const chunk of ['first', 'second']) {
        body.next(chunk);
        assert.equal(String((await once(decoded, 'data'))[0]), chunk);
      }
      body.complete();
      await once(decoded, 'end');
    },
  );
});
