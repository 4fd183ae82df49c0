import createTestServer from 'create-test-server';
import './loopback.js';

/** create-test-server runs openssl to generate certificates at each start, even when only HTTP is used. */
export async function startServer({ https }) {
  // Its CA is named localhost, and a leaf certificate with the same name would appear self-signed.
  const server = await createTestServer({ certificate: { commonName: 'leaf', altNames: ['localhost'] } });
  server.get('/repeat/:times/:unit', ({ params }) => params.unit.repeat(Number(params.times)));
  return { port: https ? server.sslPort : server.port, ca: server.caCert, close: () => server.close() };
}
