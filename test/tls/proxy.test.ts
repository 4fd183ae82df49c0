import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import tls from 'node:tls';
import { withServer } from 'http-sparring';
import { fetch, ProxyAgent } from 'undici';
import { testInBothModes } from '../support/modes.ts';
import { connectRawClient, sendRawRequest } from '../support/raw-client.ts';
import { waitForEvent } from '../support/events.ts';

async function fetchThroughProxy(server, url, { scheme = 'http', requestTls = {}, ...options } = {}) {
  const { ca } = server.tls;
  const uri = server.url('/', { scheme });
  const proxyTls = { ca, servername: 'localhost' };
  const dispatcher = new ProxyAgent({ uri, proxyTls, requestTls: { ca, ...requestTls }, ...options });
  try {
    return await (await fetch(url, { dispatcher })).text();
  } finally {
    await dispatcher.destroy();
  }
}

testInBothModes('the server itself answers a request with an absolute-form target', async (server) => {
  server.route('GET shop.test/cart', 'empty');
  assert.equal((await sendRawRequest(server, 'http://shop.test/cart?a=1')).body, 'empty');
  assert.equal(server.requests[0].url.href, 'http://shop.test/cart?a=1');
});

for (const scheme of ['http', 'https']) {
  testInBothModes(
    `as an ${scheme} proxy, the server answers the requests inside the tunnel`,
    { https: true },
    async (server) => {
      assert.equal(await fetchThroughProxy(server, 'https://shop.test/repeat/2/x', { scheme }), 'xx');
      assert.equal(
        await fetchThroughProxy(server, 'http://shop.test:8080/repeat/2/y', { scheme, proxyTunnel: true }),
        'yy',
      );
      const [connectRequest, httpsRequest, , httpRequest] = server.requests;
      assert.deepEqual([connectRequest.method, connectRequest.target], ['CONNECT', 'shop.test:443']);
      assert.equal(httpsRequest.url.href, 'https://shop.test/repeat/2/x');
      assert.equal(httpsRequest.connection.id, connectRequest.connection.id);
      assert.equal(httpsRequest.connection.tls.servername, 'shop.test');
      assert.equal(httpRequest.url.href, 'http://shop.test:8080/repeat/2/y');
    },
  );
}

testInBothModes(
  'undici uses HTTP/2 inside a tunnel that it opens over HTTP/1.1',
  { https: true, http2: true },
  async (server) => {
    const proxyTls = { ca: server.tls.ca, servername: 'localhost', allowH2: false };
    assert.equal(
      await fetchThroughProxy(server, 'https://shop.test/repeat/2/x', { scheme: 'https', proxyTls }),
      'xx',
    );
    assert.deepEqual(
      server.requests.map(({ httpVersion }) => httpVersion),
      ['1.1', '2.0'],
    );
  },
);

testInBothModes(
  'a tunnel to an IP address presents a certificate for that address',
  { https: true },
  async (server) => {
    for (const [host, target] of [
      ['127.0.0.9', '127.0.0.9:443'],
      ['::ffff:7f00:9', '[::ffff:7f00:9]:443'],
    ]) {
      const client = await connectRawClient(server);
      await client.write(`CONNECT ${target} HTTP/1.1\r\nHost: ${target}\r\n\r\n`);
      assert.match(await client.waitForText('\r\n\r\n'), /^HTTP\/1\.1 200 /);
      const checkServerIdentity = (_, { subjectaltname, raw }) =>
        new X509Certificate(raw).checkIP(host) ? undefined : new Error(`${host} is not in ${subjectaltname}`);
      const tlsSocket = tls.connect({ socket: client.socket, ca: server.tls.ca, checkServerIdentity });
      await once(tlsSocket, 'secureConnect');
      tlsSocket.write(`GET /repeat/2/x HTTP/1.1\r\nHost: ${target}\r\nConnection: close\r\n\r\n`);
      assert.match(await text(tlsSocket), /\r\n\r\nxx$/);
    }
  },
);

testInBothModes('https.defect applies inside a tunnel', { https: { defect: 'expired' } }, async (server) => {
  const errorEvent = waitForEvent(server, 'tls-error');
  await assert.rejects(
    fetchThroughProxy(server, 'https://shop.test/'),
    ({ cause }) => cause.code === 'CERT_HAS_EXPIRED',
  );
  assert.match((await errorEvent).message, /certificate/);
});

testInBothModes(
  'https.clientAuth applies inside a tunnel',
  { https: { clientAuth: 'require' } },
  async (server) => {
    const requestTls = await server.tls.clientCertificate();
    assert.equal(await fetchThroughProxy(server, 'https://shop.test/repeat/2/x', { requestTls }), 'xx');
    assert.equal(server.requests[1].connection.tls.clientCertificate.authorized, true);
  },
);

testInBothModes('a route can require proxy credentials', { https: true }, async (server) => {
  server.route({ method: 'CONNECT' }, ({ headers }) =>
    headers['proxy-authorization'] === 'Bearer open' ? undefined : { status: 407 },
  );
  await assert.rejects(fetchThroughProxy(server, 'https://shop.test/repeat/2/x'), TypeError);
  assert.equal((await server.nextExchange({ method: 'CONNECT' })).response.status, 407);
  assert.equal(
    await fetchThroughProxy(server, 'https://shop.test/repeat/2/x', { token: 'Bearer open' }),
    'xx',
  );
});

testInBothModes('as a proxy, the server never connects to the target', { https: true }, (proxy) =>
  withServer({ https: true }, async (origin) => {
    origin.route('/who', 'origin');
    proxy.route('/who', 'proxy');
    assert.equal(await fetchThroughProxy(proxy, origin.url('/who', { host: 'localhost' })), 'proxy');
    assert.equal((await sendRawRequest(proxy, origin.url('/who', { scheme: 'http' }))).body, 'proxy');
    assert.equal(origin.stats.connections, 0);
  }),
);

testInBothModes('a CONNECT request has no body, regardless of its framing headers', async (server) => {
  for (const fields of [
    'Content-Length: 5',
    'Content-Length: 99999999999',
    'Content-Length: 5\r\nExpect: 100-continue',
    'Transfer-Encoding: chunked',
    'Transfer-Encoding: gzip',
  ]) {
    const client = await connectRawClient(server);
    await client.write(`CONNECT shop.test:80 HTTP/1.1\r\nHost: localhost\r\n${fields}\r\n\r\n`);
    assert.match(await client.waitForText('\r\n\r\n'), /^HTTP\/1.1 200 /, fields);
    await client.write('GET /repeat/2/x HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n');
    assert.match((await client.ended).text, /\r\n\r\nxx$/, fields);
  }
});

testInBothModes(
  'a CONNECT request without a host and a valid port is rejected with a 400',
  async (server) => {
    for (const target of [
      'h.test',
      'h.test:',
      'h.test:0',
      'h.test:65536',
      'h.test:abc',
      ':443',
      '[::1',
      '/x',
    ]) {
      assert.equal((await sendRawRequest(server, target, { method: 'CONNECT' })).status, 400, target);
    }
  },
);
