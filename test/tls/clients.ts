// Helpers of the TLS tests: real handshakes, and certificates that the server did not issue.
import { createHash, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import tls from 'node:tls';
import {
  createCertificate,
  exportPrivateKey,
  generateCertificateEntity,
} from '../../src/tls/issuing/certificate.ts';

/** Sends a request on a new connection. Resolves with 'ok', or with the client's error code. */
export function tryTlsRequest(server, options = {}) {
  return new Promise((resolve, reject) => {
    https
      .get(server.url('/repeat/1/ok'), { agent: false, ca: server.tls.ca, ...options }, (response) =>
        text(response).then(resolve, reject),
      )
      .on('error', (error) => resolve(error.code));
  });
}

/** Completes a handshake, and resolves with the certificate that the server presented. */
export async function getPresentedCertificate(server, options = {}) {
  const socket = tls.connect({ host: server.address, port: server.port, ca: server.tls.ca, ...options });
  await once(socket, 'secureConnect');
  const certificate = socket.getPeerX509Certificate();
  socket.destroy();
  return certificate;
}

/** Returns the SHA-256 hash of the public key of `certificate`, in base64. */
export function computePublicKeyPin(certificate) {
  const key = new X509Certificate(certificate).publicKey.export({ type: 'spki', format: 'der' });
  return createHash('sha256').update(key).digest('base64');
}

/** Creates a root, an intermediate, a server and a client certificate that are unrelated to the server's authority. */
export function createExternalPki() {
  const [root, intermediate, leaf, client] = ['Own Root', 'Own Middle', 'Own Leaf', 'Own Client'].map(
    (name) => generateCertificateEntity(name),
  );
  const signCertificate = (subject, usage, issuer, hosts = []) =>
    createCertificate(subject, { usage, hosts, validityDays: [-1, 1] }, issuer);
  const hosts = ['localhost', '127.0.0.1'];
  return {
    root: signCertificate(root, 'authority', root),
    rootKey: exportPrivateKey(root),
    intermediate: signCertificate(intermediate, 'authority', root),
    leaf: signCertificate(leaf, 'server', intermediate, hosts),
    selfSigned: signCertificate(leaf, 'server', leaf, hosts),
    key: exportPrivateKey(leaf),
    client: { cert: signCertificate(client, 'client', root), key: exportPrivateKey(client) },
  };
}
