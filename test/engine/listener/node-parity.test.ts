// Each listener runs on a plain Node server and on this server. The client must receive the same response from both.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { withServer } from 'http-sparring';
import { testEachMode } from '../../support/modes.ts';
import { connectRawClient } from '../../support/raw-client.ts';

const GET_REQUEST = 'GET /a?b HTTP/1.1\r\nHost: localhost\r\n\r\n';
const CLOSING_REQUEST = 'GET /last HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n';

/**
 * Sends `bytes`, and returns all that the client receives, without the headers that a server adds itself and the value
 * of Date.
 */
async function recordTranscript(server, bytes, secure) {
  const client = await connectRawClient(server, { secure });
  await client.write(bytes);
  const { text, ending } = await client.ended;
  client.socket.destroy();
  const serverHeaders = /^(?:Server|Connection|Keep-Alive): .*\r\n/gm;
  return { text: text.replace(serverHeaders, '').replace(/^Date: .*\r\n/gm, 'Date\r\n'), ending };
}

async function withNodeServer(listener, tlsOptions, callback) {
  const nodeServer = (
    tlsOptions ? https.createServer(tlsOptions, listener) : http.createServer(listener)
  ).unref();
  await once(nodeServer.listen(0, '127.0.0.1'), 'listening');
  try {
    return await callback({ address: '127.0.0.1', port: nodeServer.address().port });
  } finally {
    nodeServer.close().closeAllConnections();
  }
}

const extractDateHeaders = ({ text, ending }) => ({
  text: text.replaceAll('Date\r\n', ''),
  ending,
  dateCount: text.split('Date\r\n').length - 1,
});

/**
 * Tests `listener` on both servers. The response must end in `expectedSuffix`, so that two empty responses do not pass
 * as equal.
 */
function testNodeParity(name, listener, expectedSuffix, bytes = GET_REQUEST) {
  testEachMode(name, (forked) =>
    withServer({ listener, forked }, async (server) => {
      const expected = await withNodeServer(listener, undefined, (nodeServer) =>
        recordTranscript(nodeServer, bytes),
      );
      const actual = await recordTranscript(server, bytes);
      assert.deepEqual(extractDateHeaders(actual), extractDateHeaders(expected));
      assert.ok(
        actual.text.endsWith(expectedSuffix),
        `${JSON.stringify(actual.text)} should end in ${expectedSuffix}`,
      );
    }),
  );
}

testNodeParity(
  'a chunk is sent before the socket is destroyed',
  (req, res) => res.write('abc', () => req.socket.destroy()),
  '\r\n\r\n3\r\nabc\r\n',
);
testNodeParity(
  'ending the socket after the response sends FIN',
  (req, res) => res.end('abc', () => req.socket.end()),
  'abc',
);
testNodeParity(
  'each write() is sent as one chunk',
  (req, res) => {
    for (const chunk of ['a', 'bb', 'ccc']) res.write(chunk);
    res.end();
  },
  '1\r\na\r\n2\r\nbb\r\n3\r\nccc\r\n0\r\n\r\n',
  GET_REQUEST + CLOSING_REQUEST,
);
testNodeParity(
  'a body with no framing ends with FIN',
  (req, res) => {
    res.removeHeader('Transfer-Encoding');
    res.write('abc');
    res.end();
  },
  '\r\n\r\nabc',
);
testNodeParity(
  'a body longer than its Content-Length is sent in full',
  (req, res) => res.writeHead(200, { 'Content-Length': 2 }).end('abcdef'),
  'abcdef',
  GET_REQUEST + CLOSING_REQUEST,
);
testNodeParity(
  'a body shorter than its Content-Length is sent before the FIN',
  (req, res) => res.writeHead(200, { 'Content-Length': 9 }).write('abc', () => req.socket.end()),
  '\r\n\r\nabc',
);
testNodeParity('resetAndDestroy() resets the connection', (req) => req.socket.resetAndDestroy(), '');
testNodeParity(
  'bytes can be written directly to req.socket',
  (req) => req.socket.end('HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n'),
  'zz\r\n',
);
testNodeParity(
  'bytes that are not HTTP are sent unchanged',
  (req) => req.socket.end('hello\xff', 'latin1'),
  'hello\xff',
);
testNodeParity(
  'sendDate = false omits Date, and headers keep their case and order',
  (req, res) => {
    res.sendDate = false;
    res.writeHead(299, 'Odd', ['b-B', '1', 'A', '2', 'b-b', '3']).end('x');
  },
  '1\r\nx\r\n0\r\n\r\n',
  CLOSING_REQUEST,
);
testNodeParity(
  'socket.server keeps its properties between requests',
  ({ socket: { server }, upgrade }, res) => res.end(`${upgrade} ${(server.calls = (server.calls ?? 0) + 1)}`),
  'false 2',
  GET_REQUEST + CLOSING_REQUEST,
);
testNodeParity(
  'a response to HEAD has no body',
  (req, res) => res.end('abc'),
  '\r\n\r\n',
  CLOSING_REQUEST.replace('GET', 'HEAD'),
);
testNodeParity(
  'a response to HTTP/1.0 is not chunked',
  (req, res) => res.write('a', () => res.end('b')),
  '\r\n\r\nab',
  'GET / HTTP/1.0\r\n\r\n',
);
testNodeParity(
  'pipelined requests share one socket, and are answered in order',
  (req, res) => {
    const requestCount = (req.socket.requestCount = (req.socket.requestCount ?? 0) + 1);
    if (requestCount === 1) req.socket.firstResponse = res;
    else {
      res.end(`${requestCount}`);
      req.socket.firstResponse.end('1');
    }
  },
  '\r\n\r\n2',
  GET_REQUEST + CLOSING_REQUEST,
);
testNodeParity(
  'a request has the same headers and trailers as on node:http',
  (req, res) =>
    req.resume().on('end', () => {
      const { method, url, httpVersion, complete, headers, headersDistinct, rawHeaders } = req;
      const { trailers, trailersDistinct, rawTrailers } = req;
      res.addTrailers({ Late: 'yes' });
      res.write(JSON.stringify([method, url, httpVersion, complete, headers, headersDistinct, rawHeaders]));
      res.end(JSON.stringify([trailers, trailersDistinct, rawTrailers]));
    }),
  '["T","1","t","2"]]\r\n0\r\nLate: yes\r\n\r\n',
  'PUT /%7e HTTP/1.1\r\nHost: a\r\nReferer: a\r\nReferer: b\r\nCookie: a=1\r\ncookie: b=2\r\nSet-Cookie: c\r\nX: 1\r\nx: \xe9\r\n' +
    'Connection: close\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nT: 1\r\nt: 2\r\n\r\n',
);
testNodeParity(
  "a response with a full buffer emits 'drain', then 'finish' and 'close'",
  (req, res) => {
    const events = [res.write(Buffer.alloc(2 ** 17, 'a')), res.writableNeedDrain];
    res.once('drain', () => res.end(`${events},${res.writableNeedDrain}`));
    res.on('finish', () => events.push('finish'));
    res.on('close', () => req.socket.end(`${events}`));
  },
  'false,true,false\r\n0\r\n\r\nfalse,true,finish',
);
testNodeParity(
  'a chunk and its framing can be written one byte at a time',
  async (req) => {
    req.socket.write('HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n');
    for (const byte of '1;x\r\na\r\n1\r\nb\r\n1z')
      await new Promise((resolve) => req.socket.write(byte, resolve));
    req.socket.end();
  },
  '\r\n\r\n1;x\r\na\r\n1\r\nb\r\n1z',
);
testNodeParity(
  'a response closes before its unread request ends, even a paused one',
  (req, res) => {
    const events = [];
    res.on('close', () => events.push('response')).end();
    req.pause().on('close', () => req.socket.end(`${events},request`));
  },
  'response,request',
);

testEachMode('req.socket reports the same addresses and TLS details as on node:https', (forked) => {
  const listener = ({ socket }, res) => {
    const { localAddress, localPort, remoteAddress, remoteFamily, encrypted, servername, alpnProtocol } =
      socket;
    const address = { ...socket.address(), port: socket.address().port === localPort };
    const endpoints = { localAddress, remoteAddress, remoteFamily, address, port: typeof socket.remotePort };
    const handshake = [
      socket.getCipher(),
      socket.getProtocol(),
      socket.getPeerCertificate(),
      socket.authorized,
    ];
    res.end(
      JSON.stringify([endpoints, encrypted, servername, alpnProtocol, handshake, socket.isSessionReused()]),
    );
  };
  return withServer({ listener, forked, https: true }, async (server) => {
    const secure = { servername: 'localhost', ALPNProtocols: ['http/1.1'], rejectUnauthorized: false };
    const { key, cert } = await server.tls.clientCertificate();
    const expected = await withNodeServer(listener, { key, cert }, (nodeServer) =>
      recordTranscript({ ...nodeServer, tls: server.tls }, CLOSING_REQUEST, secure),
    );
    assert.match(expected.text, /true,"localhost","http\/1\.1",\[\{"name":"TLS_/);
    assert.deepEqual(
      extractDateHeaders(await recordTranscript(server, CLOSING_REQUEST, secure)),
      extractDateHeaders(expected),
    );
  });
});

testNodeParity(
  'writeContinue() sends a 100 without Expect: 100-continue',
  (req, res) => {
    res.writeContinue();
    res.end('abc');
  },
  'abc',
  CLOSING_REQUEST,
);
testNodeParity(
  'an upload that is never read is drained, and the next request is answered',
  (req, res) => setTimeout(() => res.writeHead(401).end(req.url), 30),
  '/last\r\n0\r\n\r\n',
  `POST /first HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1000000\r\n\r\n${'a'.repeat(1_000_000)}${CLOSING_REQUEST}`,
);

for (const [name, createCredentials] of [
  ['no certificate', () => ({})],
  ['a valid certificate', (tls) => tls.clientCertificate()],
  ['an expired certificate', (tls) => tls.clientCertificate({ defect: 'expired' })],
]) {
  testEachMode(
    `req.socket and the listener's this value match node:https, for a client with ${name}`,
    (forked) => {
      async function listener(req, res) {
        const [{ Socket }, { TLSSocket }] = [await import('node:net'), await import('node:tls')];
        const { socket } = req.setTimeout(5000);
        const { authorized, authorizationError, timeout, readyState, connecting } = socket;
        const classes = [socket instanceof Socket, socket instanceof TLSSocket];
        const server = [this === socket.server, this.address().port === socket.localPort];
        res.end(
          JSON.stringify({
            authorized,
            authorizationError,
            timeout,
            readyState,
            connecting,
            classes,
            server,
          }),
        );
      }
      return withServer({ listener, forked, https: { clientAuth: 'request' } }, async (server) => {
        const secure = { ...(await createCredentials(server.tls)), rejectUnauthorized: false };
        const fetchJsonBody = async (target) =>
          JSON.parse((await recordTranscript(target, CLOSING_REQUEST, secure)).text.split('\r\n\r\n')[1]);
        const options = {
          ...(await server.tls.clientCertificate()),
          ca: server.tls.ca,
          requestCert: true,
          rejectUnauthorized: false,
        };
        const expected = await withNodeServer(listener, options, (nodeServer) =>
          fetchJsonBody({ ...nodeServer, tls: server.tls }),
        );
        assert.deepEqual(await fetchJsonBody(server), expected);
      });
    },
  );
}

/** Sends `bytes`, closes the connection with `closeSocket`, and returns the events that the listener recorded. */
async function collectCloseEvents(server, bytes, closeSocket) {
  const client = await connectRawClient(server);
  await client.write(bytes);
  await client.waitForText('\r\n\r\n');
  closeSocket(client.socket);
  return (await recordTranscript(server, CLOSING_REQUEST)).text.split('\r\n\r\n')[1];
}

for (const [name, bytes, closeSocket, expectedEvents] of [
  [
    'a reset in the middle of an upload',
    'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\n\r\na',
    (socket) => socket.resetAndDestroy(),
    /hadError true.*monitor.*socket ECONNRESET/,
  ],
  ['a close after the response', GET_REQUEST, (socket) => socket.end(), /hadError false/],
]) {
  testEachMode(`a listener receives the same events as on node:http for ${name}`, (forked) => {
    async function listener(req, res) {
      if (req.url === '/last') return res.end(await this.events);
      const { socket, signal } = req;
      const events = [];
      this.events = new Promise((resolve) => {
        const resolveEvents = () => resolve([...events.sort(), `signal ${signal?.aborted}`].join());
        socket.on('close', (hadError) => events.push(`hadError ${hadError}`) && setImmediate(resolveEvents));
      });
      socket.on('error', ({ code }) => events.push(`socket ${code}`));
      const { errorMonitor } = await import('node:events');
      req.on(errorMonitor, () => events.push('monitor')).on('error', () => {});
      if (req.method === 'GET') res.end();
      else res.flushHeaders();
    }
    return withServer({ listener, forked }, async (server) => {
      const expected = await withNodeServer(listener, undefined, (nodeServer) =>
        collectCloseEvents(nodeServer, bytes, closeSocket),
      );
      assert.match(expected, expectedEvents);
      assert.equal(await collectCloseEvents(server, bytes, closeSocket), expected);
    });
  });
}

testEachMode('pipelined listeners are answered in order, even if the later one starts first', (forked) =>
  withServer({ forked }, async (server) => {
    server.route('/a', {
      listener: (req, res) => res.end('first'),
      uploadThrottle: { bytes: 1, every: '5ms' },
    });
    server.route('/last', { listener: (req, res) => res.end('z'.repeat(70_000)) });
    const { text } = await recordTranscript(
      server,
      `POST /a HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\nxy${CLOSING_REQUEST}`,
    );
    assert.match(text, /\r\n\r\nfirstHTTP.*\r\n\r\nz{70000}$/s);
  }),
);
