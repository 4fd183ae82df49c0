// The server acts as both the proxy and the site behind it, so the client keeps its real URLs.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { fetch, ProxyAgent } from 'undici';

test('the client tunnels through the proxy, and does not send Proxy-Authorization to the site', () =>
  withServer({ https: true }, async (server) => {
    // Returning undefined lets the tunnel open.
    server.route({ method: 'CONNECT' }, ({ headers }) =>
      headers['proxy-authorization'] === 'Bearer open'
        ? undefined
        : { status: 407, headers: { 'Proxy-Authenticate': 'Bearer' } },
    );
    server.route('GET shop.test/cart', { json: { items: 2 } });

    const dispatcher = new ProxyAgent({
      uri: server.url('/', { scheme: 'http' }),
      token: 'Bearer open',
      requestTls: { ca: server.tls.ca },
    });
    const response = await fetch('https://shop.test/cart', { dispatcher });
    assert.deepEqual(await response.json(), { items: 2 });

    const [connectRequest, tunneledRequest] = server.requests;
    assert.equal(connectRequest.target, 'shop.test:443');
    assert.equal(tunneledRequest.headers['proxy-authorization'], undefined);
  }));
