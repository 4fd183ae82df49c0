// Reproduces each failure in docs/audit.md without this package. The responses are literal bytes sent through node:net,
// so a bug in this package cannot be attributed to a client.
import assert from 'node:assert/strict';
import { execFile, execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';

const OK_STATUS_LINE = 'HTTP/1.1 200 OK\r\n';
const COMPLETE_RESPONSE = `${OK_STATUS_LINE}Content-Length: 11\r\n\r\nhello world`;
const CHUNKED_HEAD = `${OK_STATUS_LINE}Transfer-Encoding: chunked\r\n\r\n`;
const DEADLINE_MS = 5000;
const TLS_HANDSHAKE_RECORD_TYPE = 0x16;

/**
 * Listens on loopback until the test ends, and calls `handleRequest` for each request. With `identity`, it also accepts
 * TLS.
 */
async function startRawServer(t, handleRequest, identity?) {
  const sockets = [];
  const acceptSocket = (socket) => {
    socket.on('error', () => {}).on('data', (head) => handleRequest(socket, String(head)));
  };
  const tlsServer = identity && tls.createServer(identity, acceptSocket);
  const server = net.createServer((socket) => {
    sockets.push(socket.on('error', () => {}));
    if (!tlsServer) return acceptSocket(socket);
    socket.once('data', (firstChunk) => {
      socket.pause().unshift(firstChunk);
      if (firstChunk[0] === TLS_HANDSHAKE_RECORD_TYPE) tlsServer.emit('connection', socket);
      else acceptSocket(socket.resume());
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return `${identity ? 'https' : 'http'}://127.0.0.1:${server.address().port}/`;
}

/** Resolves to `{ body }`, `{ error }` or `{ timedOut: true }`. */
async function callClient(t, client, url, caFile = '/dev/null') {
  const headers = { Authorization: 'Bearer secret' };
  const result = client.call
    ? client.call(url, { ca: readFileSync(caFile, 'utf8'), method: 'GET', headers })
    : new Promise((resolve, reject) => {
        const [program, ...args] = client.command.map((argument) =>
          argument.replace('{url}', url).replace('{method}', 'GET').replace('{ca}', caFile),
        );
        const env = { PATH: process.env.PATH, SSL_CERT_FILE: caFile };
        const child = execFile(program, args, { env }, (error, stdout) =>
          error ? reject(error) : resolve(stdout),
        );
        t.after(() => child.kill());
      });
  return Promise.race([
    result.then(
      (body) => ({ body: Buffer.from(body).toString() }),
      (error) => ({ error }),
    ),
    sleep(DEADLINE_MS, { timedOut: true }, { ref: false }),
  ]);
}

/** Creates a check that the client does not return the body of `response`, which is valid. */
const createMisreadCheck = (response) => async (t, client) => {
  const control = await callClient(
    t,
    client,
    await startRawServer(t, (socket) => socket.write(COMPLETE_RESPONSE)),
  );
  assert.deepEqual(control, { body: 'hello world' });
  const { body } = await callClient(t, client, await startRawServer(t, (socket) => socket.write(response)));
  assert.notEqual(body, 'hello world');
};

/** Creates a check that the client accepts the malformed `response`, and returns the same body as in the audit. */
const createAcceptanceCheck = (response) => async (t, client, observed) => {
  const { body, error } = await callClient(
    t,
    client,
    await startRawServer(t, (socket) => socket.end(response)),
  );
  assert.equal(typeof body, 'string', error);
  const bodyDescription = body === '' ? 'an empty body' : `'${JSON.stringify(body).slice(1, -1)}'`;
  assert.ok(
    observed.includes(`returned ${bodyDescription}`),
    `On a plain socket the client returned ${bodyDescription}, but the audit observed: ${observed}`,
  );
};

const createTruncationCheck = (response) => (t, client, observed) =>
  createAcceptanceCheck(response.slice(0, Number(/cut at byte (\d+)/.exec(observed)[1])))(
    t,
    client,
    observed,
  );

/** Creates a check that the client is still waiting after `DEADLINE_MS`. */
const createHangCheck = (handleRequest) => async (t, client) => {
  assert.deepEqual(await callClient(t, client, await startRawServer(t, handleRequest)), { timedOut: true });
};

function sendEndlessBody(socket) {
  socket.write(`${OK_STATUS_LINE}Content-Length: 1000000\r\n\r\n`);
  const timer = setInterval(() => socket.write('x'), 100);
  socket.on('close', () => clearInterval(timer));
}

/** Creates a CA for the client to trust, and a certificate that it signs, with `usage` as the extended key usage. */
function createIdentity(t, usage = 'serverAuth') {
  const cwd = mkdtempSync(join(tmpdir(), 'plain-sockets-'));
  t.after(() => rmSync(cwd, { recursive: true }));
  const issueCertificate = (extraArgs) => {
    const args = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 ${extraArgs}`;
    execFileSync('openssl', args.split(' '), { cwd, stdio: 'ignore' });
  };
  issueCertificate('-subj /CN=authority -addext keyUsage=keyCertSign -keyout ca.key -out ca.pem');
  issueCertificate(
    '-subj /CN=server -CA ca.pem -CAkey ca.key -keyout key.pem -out cert.pem -addext basicConstraints=CA:FALSE ' +
      `-addext subjectAltName=IP:127.0.0.1 -addext extendedKeyUsage=${usage}`,
  );
  const readFile = (name) => readFileSync(join(cwd, name));
  return { caFile: join(cwd, 'ca.pem'), key: readFile('key.pem'), cert: readFile('cert.pem') };
}

async function assertAcceptsWrongUsage(t, client) {
  const identity = createIdentity(t, 'clientAuth');
  const url = await startRawServer(t, (socket) => socket.end(COMPLETE_RESPONSE), identity);
  const strictSocket = tls.connect({
    host: '127.0.0.1',
    port: new URL(url).port,
    ca: readFileSync(identity.caFile),
  });
  await assert.rejects(once(strictSocket, 'secureConnect'), { code: 'INVALID_PURPOSE' });
  assert.deepEqual(await callClient(t, client, url, identity.caFile), { body: 'hello world' });
}

/**
 * Creates a check that the client forwards its credentials after a redirect to an origin that differs in `changedPart`.
 */
const createCredentialLeakCheck = (changedPart) => async (t, client) => {
  let redirectedHead = '';
  const handleRequest = (socket, head) => {
    if (head.startsWith('GET /landing')) {
      redirectedHead = head;
      socket.end(COMPLETE_RESPONSE);
    } else {
      socket.end(
        `HTTP/1.1 302 Found\r\nLocation: ${location}landing\r\nConnection: close\r\nContent-Length: 0\r\n\r\n`,
      );
    }
  };
  const identity = changedPart === 'scheme' ? createIdentity(t) : undefined;
  const firstUrl = await startRawServer(t, handleRequest, identity);
  const location =
    changedPart === 'port' ? await startRawServer(t, handleRequest) : firstUrl.replace('https:', 'http:');
  await callClient(
    t,
    client,
    changedPart === 'host' ? firstUrl.replace('127.0.0.1', 'localhost') : firstUrl,
    identity?.caFile,
  );
  assert.match(redirectedHead, /^authorization: Bearer secret\r$/im);
};

/**
 * Maps a scenario name to a function `(t, client, observed)`, which asserts that the client fails as it did in the
 * audit.
 */
export const PLAIN_SOCKET_CHECKS = {
  'early-hints': createMisreadCheck(`HTTP/1.1 103 Early Hints\r\n\r\n${COMPLETE_RESPONSE}`),
  'unasked-continue': createMisreadCheck(`HTTP/1.1 100 Continue\r\n\r\n${COMPLETE_RESPONSE}`),
  'missing-last-chunk': createAcceptanceCheck(`${CHUNKED_HEAD}5\r\nhello\r\n`),
  'bad-chunk-size': createAcceptanceCheck(`${CHUNKED_HEAD}5\r\nhello\r\nzz\r\n world\r\n0\r\n\r\n`),
  'two-lengths': createAcceptanceCheck(
    `${OK_STATUS_LINE}Content-Length: 5\r\nContent-Length: 11\r\n\r\nhello world`,
  ),
  'bad-length': createAcceptanceCheck(`${OK_STATUS_LINE}Content-Length: eleven\r\n\r\nhello`),
  'cut-head': createAcceptanceCheck(`${OK_STATUS_LINE}Content-Type: text/plain\r\n`),
  garbage: createAcceptanceCheck('SSH-2.0-Sparring\r\n\r\n'),
  'wrong-usage': assertAcceptsWrongUsage,
  'hang-in-body': createHangCheck((socket) => socket.write(COMPLETE_RESPONSE.slice(0, -6))),
  'endless-drip': createHangCheck(sendEndlessBody),
  'credentials-to-other-host': createCredentialLeakCheck('host'),
  'credentials-to-other-port': createCredentialLeakCheck('port'),
  'credentials-to-plain-http': createCredentialLeakCheck('scheme'),
  'sweep-length': createTruncationCheck(COMPLETE_RESPONSE),
  'sweep-chunked': createTruncationCheck(`${CHUNKED_HEAD}5\r\nhello\r\n6\r\n world\r\n0\r\n\r\n`),
};
