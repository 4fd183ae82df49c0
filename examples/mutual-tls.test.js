// Checks that a client presents its certificate, and fails when the server rejects that certificate.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { filter, firstValueFrom } from 'rxjs';
import { Agent, fetch } from 'undici';

const options = { https: { clientAuth: 'require' } };

test('the client presents its certificate', () =>
  withServer(options, async (server) => {
    const { cert, key } = await server.tls.clientCertificate({ commonName: 'billing' });
    await fetch(server.uri, { dispatcher: new Agent({ connect: { ca: server.tls.ca, cert, key } }) });

    const { connection } = await server.nextRequest();
    assert.equal(connection.tls.clientCertificate.subject, 'CN=billing');
  }));

test('the request fails if the client certificate has expired', () =>
  withServer(options, async (server) => {
    const tlsErrorEvent = firstValueFrom(server.events$.pipe(filter((event) => event.type === 'tls-error')));
    const { cert, key } = await server.tls.clientCertificate({ defect: 'expired' });
    const dispatcher = new Agent({ connect: { ca: server.tls.ca, cert, key } });

    await assert.rejects(fetch(server.uri, { dispatcher }));
    assert.equal((await tlsErrorEvent).code, 'CERT_HAS_EXPIRED');
  }));
