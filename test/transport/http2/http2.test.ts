import assert from 'node:assert/strict';
import { once } from 'node:events';
import http2 from 'node:http2';
import tls from 'node:tls';
import { firstValueFrom } from 'rxjs';
import { waitForEvent } from '../../support/events.ts';
import { testInBothModes } from '../../support/modes.ts';
import { getResetDelay } from '../../support/platform.ts';
import { createClient, PROTOCOLS } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest } from '../../support/raw-client.ts';
import {
  DATA,
  describeFrames,
  encodeFrame,
  GET,
  GOAWAY,
  HEADERS,
  PING,
  PREFACE,
  RST_STREAM,
  SETTINGS,
} from './frames.ts';

const OPTIONS = { http2: true, https: true };

testInBothModes('one port serves http, https, h2c and h2', OPTIONS, async (server) => {
  for (const protocol of PROTOCOLS) {
    const client = createClient(server, protocol);
    assert.equal((await client.request('/repeat/2/x')).body, 'xx');
    client.close();
  }
  const recordedProtocols = server.requests.map(({ httpVersion, url, connection }) => [
    httpVersion,
    url.protocol,
    connection.tls?.alpn,
  ]);
  assert.deepEqual(
    [recordedProtocols[0], recordedProtocols[2], recordedProtocols[3]],
    [
      ['1.1', 'http:', undefined],
      ['2.0', 'http:', undefined],
      ['2.0', 'https:', 'h2'],
    ],
  );
});

testInBothModes('without the http2 option, ALPN negotiates HTTP/1.1', { https: true }, async (server) => {
  const { socket } = await connectRawClient(server, { secure: { ALPNProtocols: ['h2', 'http/1.1'] } });
  assert.equal(socket.alpnProtocol, 'http/1.1');
});

for (const secure of [false, { ALPNProtocols: ['h2'] }]) {
  testInBothModes(
    `faults are injected at the specified frame and byte (${secure ? 'h2' : 'h2c'})`,
    OPTIONS,
    async (server, _t, forked) => {
      const delay = getResetDelay(forked);
      const cases = [
        [{ at: 'head', effect: 'close' }, '', 'FIN'],
        [{ at: 'head', effect: 'reset', delay }, '', 'ECONNRESET'],
        [{ at: 'head', effect: 'close', bytes: 12 }, '12 bytes', 'FIN'],
        [{ at: 'body', effect: 'close', bytes: 0 }, 'head', 'FIN'],
        [{ at: 'body', effect: 'close' }, 'head, abc', 'FIN'],
        [{ at: 'body', effect: 'reset', bytes: 99, delay }, 'head, abcdef', 'ECONNRESET'],
        [{ at: 'end', effect: 'close' }, 'head, abcdef end', 'FIN'],
        [{ at: 'end', effect: 'reset', delay }, 'head, abcdef end', 'ECONNRESET'],
        [{ at: 'upload', effect: 'goaway' }, 'goaway after 0 code 0', 'FIN'],
        [{ at: 'head', effect: 'goaway' }, 'goaway after 0 code 0', 'FIN'],
        [{ at: 'body', effect: 'goaway', code: 11 }, 'head, abc, goaway after 1 code 11', 'FIN'],
        [{ at: 'end', effect: 'goaway' }, 'head, abcdef end, goaway after 1 code 0', 'FIN'],
      ];
      for (const [fault, expectedFrames, expectedEnding] of cases) {
        server.route('/it', {
          body: 'abcdef',
          fault,
        });
        const client = await connectRawClient(server, { secure });
        await client.write(GET);
        const result = await client.ended;
        assert.deepEqual(
          [fault, describeFrames(result.text), result.ending],
          [fault, expectedFrames, expectedEnding],
        );
        assert.equal((await server.nextExchange()).outcome, 'fault');
      }
    },
  );
}

testInBothModes(
  "'reset-stream' resets one stream, with its code and without END_STREAM",
  OPTIONS,
  async (server) => {
    for (const [position, code, expectedFrames] of [
      [{ at: 'head' }, 7, 'rst 7'],
      [{ at: 'body' }, undefined, 'head, abc, rst 2'],
      [{ at: 'body', bytes: 99 }, 1, 'head, abcdef, rst 1'],
      [{ at: 'body' }, 0, 'head, abc, rst 0'],
      [{ at: 'head', bytes: Infinity }, 8, 'head, rst 8'],
      [{ at: 'body', bytes: Infinity }, 8, 'head, abcdef, rst 8'],
    ]) {
      server.route('/it', { body: 'abcdef', fault: { ...position, effect: 'reset-stream', code } });
      const client = await connectRawClient(server);
      await client.write(GET);
      assert.equal(
        describeFrames(
          await client.waitForText(encodeFrame(RST_STREAM, 0, 1, `\0\0\0${String.fromCharCode(code ?? 2)}`)),
        ),
        expectedFrames,
      );
      await client.write(encodeFrame(HEADERS, 5, 3, '\x82\x86\x04\x0b/repeat/3/z\x01\x01a'));
      await client.waitForText('zzz');
      assert.equal((await server.nextExchange('/it')).outcome, 'fault');
    }
    await assert.rejects(
      server.nextRequest('/never', { timeout: 0 }),
      (error) => !error.message.includes('bad-request'),
    );
  },
);

testInBothModes("a graceful 'goaway' lets earlier streams finish", OPTIONS, async (server) => {
  server.route('/slow', { body: 'slow', delay: '50ms' });
  server.route('/away', { fault: { at: 'head', effect: 'goaway' } });
  const { request, close } = createClient(server, 'h2c');
  const [slowResponse, goawayResponse] = await Promise.all([request('/slow'), request('/away')]);
  assert.deepEqual([slowResponse.body, goawayResponse.status], ['slow', undefined]);
  close();
});

testInBothModes("'hang' stops all output on the connection", OPTIONS, async (server) => {
  server.route('/it', { body: 'abcdef', fault: { at: 'body', effect: 'hang' } });
  const client = await connectRawClient(server);
  await client.write(GET);
  await client.waitForText('abc');
  await client.write(encodeFrame(HEADERS, 5, 3, '\x82\x86\x84\x01\x01a'));
  await server.nextRequest('/');
  client.socket.end();
  assert.equal(describeFrames((await client.ended).text), 'head, abc');
  assert.deepEqual(
    server.exchanges.map(({ outcome }) => outcome),
    ['aborted', 'aborted'],
  );
});

testInBothModes("an 'upload' fault truncates the request body", OPTIONS, async (server) => {
  for (const effect of ['close', 'reset', 'reset-stream', 'goaway']) {
    server.route('/it', { fault: { at: 'upload', effect, bytes: 3 } });
    const { request, close } = createClient(server, 'h2');
    assert.ok((await request('/it', { body: 'abcdefgh' })).error);
    const exchange = await server.nextExchange();
    assert.deepEqual([exchange.request.text(), exchange.outcome], ['abc', 'fault']);
    close();
  }
});

testInBothModes(
  'keepAlive: false ends the session after its reply',
  { ...OPTIONS, keepAlive: false },
  async (server) => {
    server.route('/it', 'once');
    const client = await connectRawClient(server);
    await client.write(GET);
    const pingHeader = encodeFrame(PING, 0, 0, '\0'.repeat(8)).slice(0, 9);
    const [before, after] = (await client.waitForText(pingHeader)).split(pingHeader);
    assert.equal(describeFrames(before), `head, goaway after ${2 ** 31 - 1} code 0, once end`);
    // A request that was sent before the client received the GOAWAY is still answered.
    await client.write(
      encodeFrame(HEADERS, 5, 3, '\x82\x86\x04\x03/it\x01\x01a') + encodeFrame(PING, 1, 0, after),
    );
    const frames = describeFrames((await client.ended).text)
      .split(', ')
      .slice(3);
    assert.deepEqual(frames.toSorted(), ['goaway after 3 code 0', 'head', 'once end']);
  },
);

testInBothModes('fields are recorded in order, with trailers', OPTIONS, async (server) => {
  const session = http2.connect(server.uri, { ca: server.tls.ca });
  const stream = session.request(
    { ':method': 'POST', ':path': '/it', z: ['1', '2'], cookie: ['a=1', 'b=2'] },
    { waitForTrailers: true },
  );
  stream.on('wantTrailers', () => stream.sendTrailers({ 'x-sum': '3' })).end('abc');
  const request = await server.nextRequest(`127.0.0.1/it`);
  assert.match(request.head, /^(:\w+: .*\r\n){4}z: 1\r\nz: 2\r\ncookie: a=1\r\ncookie: b=2\r\n\r\n$/);
  assert.deepEqual([request.cookies, request.trailers], [{ a: '1', b: '2' }, { 'x-sum': '3' }]);
  session.destroy();
});

testInBothModes(
  'a reply that the protocol version does not support is a handler error',
  OPTIONS,
  async (server) => {
    const { request, close } = createClient(server, 'h2c');
    server.route('/raw', { raw: 'HTTP/1.1 200 OK\r\n\r\n' });
    server.route('/status', { status: 700 });
    server.route('/frame', { fault: { at: 'head', effect: 'goaway' } });
    assert.match((await request('/raw')).body, /raw is for HTTP\/1/);
    assert.equal((await request('/status')).status, 500);
    assert.match((await sendRawRequest(server, '/frame')).body, /was received over HTTP\/1.1/);
    assert.equal(server.takeErrors().length, 3);
    close();
  },
);

testInBothModes("a malformed frame or request emits 'bad-request'", OPTIONS, async (server) => {
  const connectionStart = PREFACE + encodeFrame(SETTINGS, 0, 0);
  for (const bytes of [
    'PRI * nonsense, and more of it',
    connectionStart + encodeFrame(DATA, 0, 0, 'x'),
    connectionStart + encodeFrame(HEADERS, 5, 1, '\x82'),
  ]) {
    const event = waitForEvent(server, 'bad-request');
    const client = await connectRawClient(server);
    await client.write(bytes);
    assert.match((await event).message, /HTTP\/2/);
    client.socket.destroy();
  }
});

testInBothModes(
  'CONNECT opens a tunnel, and the server answers the requests inside it',
  OPTIONS,
  async (server) => {
    const session = http2.connect(server.uri, { ca: server.tls.ca });
    const tunnel = session.request({ ':method': 'CONNECT', ':authority': 'shop.test:443' });
    assert.equal((await once(tunnel, 'response'))[0][':status'], 200);
    const innerSocket = tls.connect({ socket: tunnel, servername: 'shop.test', ca: server.tls.ca });
    innerSocket.write('GET /repeat/2/x HTTP/1.0\r\n\r\n');
    assert.match((await innerSocket.toArray()).join(''), /\r\n\r\nxx$/);
    assert.equal(server.requests[1].url.href, 'https://shop.test/repeat/2/x');
    session.destroy();
  },
);

testInBothModes(
  "a reply that is lost to a fault has the outcome 'fault', not 'aborted'",
  OPTIONS,
  async (server) => {
    server.route('/hang', { fault: { at: 'head', effect: 'close', delay: '100ms' } });
    server.route('/empty', { status: 204, fault: { at: 'head', effect: 'reset', bytes: 3 } });
    const [firstClient, secondClient] = [createClient(server, 'h2c'), createClient(server, 'h2c')];
    await Promise.all([
      firstClient.request('/hang'),
      firstClient.request('/delay/0.02'),
      secondClient.request('/empty'),
    ]);
    assert.deepEqual(
      server.exchanges.map(({ outcome }) => outcome),
      ['fault', 'fault', 'fault'],
    );
  },
);

testInBothModes('an upload that is cancelled after an early reply is incomplete', OPTIONS, async (server) => {
  server.route('/it', 'early', { early: true });
  const client = await connectRawClient(server);
  await client.write(
    PREFACE +
      encodeFrame(SETTINGS, 0, 0) +
      encodeFrame(HEADERS, 4, 1, '\x83\x86\x04\x03/it\x01\x01a') +
      encodeFrame(DATA, 0, 1, 'part'),
  );
  await client.waitForText('early');
  await client.write(encodeFrame(RST_STREAM, 0, 1, '\0\0\0\0'));
  const { request, outcome } = await server.nextExchange();
  assert.deepEqual([request.text(), request.complete, outcome], ['part', false, 'completed']);
});

testInBothModes(
  "'goaway' includes a later stream whose response has started in Last-Stream-ID",
  OPTIONS,
  async (server) => {
    const heldRequest = firstValueFrom(server.intercept('/it'));
    const client = await connectRawClient(server);
    await client.write(GET + encodeFrame(HEADERS, 5, 3, '\x82\x86\x04\x07/chunks\x01\x01a'));
    await client.waitForText(' '.repeat(16));
    await (await heldRequest).reply({ fault: { at: 'head', effect: 'goaway' } });
    assert.match(
      describeFrames(await client.waitForText(encodeFrame(RST_STREAM, 0, 1, '\0\0\0\x07'))),
      /goaway after 3 code 0/,
    );
  },
);

testInBothModes(
  'a 500 that cannot be sent resets the stream',
  { ...OPTIONS, headers: { 'Transfer-Encoding': 'gzip' } },
  async (server) => {
    const { request, close } = createClient(server, 'h2c');
    assert.ok((await request('/echo')).error);
    assert.deepEqual([server.exchanges[0].outcome, server.takeErrors().length], ['error', 1]);
    close();
  },
);

testInBothModes(
  "a head that exceeds Node's limits emits a 'bad-request' that names the limits",
  OPTIONS,
  async (server) => {
    const event = waitForEvent(server, 'bad-request');
    const { request, close } = createClient(server, 'h2c');
    assert.ok((await request('/echo', { headers: { big: '~'.repeat(100_000) } })).error);
    assert.match((await event).message, /64 KiB for one encoded header/);
    close();
  },
);

testInBothModes(
  "a client's GOAWAY closes the connection after the open streams finish",
  OPTIONS,
  async (server) => {
    server.route('/it', { body: 'abc', delay: '20ms' });
    const closeEvent = waitForEvent(server, 'connection-close');
    const client = await connectRawClient(server);
    await client.write(GET + encodeFrame(GOAWAY, 0, 0, '\0'.repeat(8)));
    const { text, ending } = await client.ended;
    assert.match(describeFrames(text), /head, abc end/);
    assert.deepEqual([ending, (await closeEvent).reason], ['FIN', 'client']);
    assert.equal((await server.nextExchange()).outcome, 'completed');
  },
);

testInBothModes('a header value with a trailing space is recorded', OPTIONS, async (server) => {
  const client = createClient(server, 'h2c');
  await client.request('/status/200', { headers: { authorization: 'Bearer ' } });
  client.close();
  assert.equal(server.requests[0].headers.authorization, 'Bearer ');
});

testInBothModes(
  "a response head that is too large for Node's HTTP/2 is a handler error",
  OPTIONS,
  async (server) => {
    server.route('/it', () => ({ headers: { a: 'x'.repeat(2 ** 24 + 1) } }));
    const client = createClient(server, 'h2c');
    assert.ok((await client.request('/it')).error);
    client.close();
    assert.equal((await server.nextExchange()).outcome, 'error');
    assert.match(server.takeErrors()[0].message, /larger than Node's HTTP\/2 can send/);
  },
);

testInBothModes(
  'an invalid header is omitted from rawHeaders on HTTP/2, and gets 400 on HTTP/1',
  OPTIONS,
  async (server) => {
    for (const [name, value] of [
      ['a b', 'c'],
      ['a', 'b\x01c'],
    ]) {
      const field = ['\0', ...[name, value].map((text) => String.fromCharCode(text.length) + text)].join('');
      const client = await connectRawClient(server);
      await client.write(
        PREFACE +
          encodeFrame(SETTINGS, 0, 0) +
          encodeFrame(HEADERS, 5, 1, `\x82\x86\x04\x03/it\x01\x01a${field}`),
      );
      const { rawHeaders } = await server.nextRequest('/it');
      assert.deepEqual(
        rawHeaders.filter(([headerName]) => !headerName.startsWith(':')),
        [],
      );
      assert.equal((await sendRawRequest(server, '/', { headers: { [name]: value } })).status, 400);
    }
  },
);
