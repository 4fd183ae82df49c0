// Servers whose sockets the test's thread cannot observe. They run in a worker that starts before `fastForward` is
// called, so they respond in real time.
import { once } from 'node:events';
import dgram from 'node:dgram';
import http from 'node:http';
import http2 from 'node:http2';
import net from 'node:net';
import { parentPort } from 'node:worker_threads';

const RESPONSE_DELAY_MS = 60;
const scheduleDelayed = (callback, delayFactor = 1) => setTimeout(callback, RESPONSE_DELAY_MS * delayFactor);

function respondSlowly(_request, response) {
  scheduleDelayed(() => response.write('a'));
  scheduleDelayed(() => response.end('b'), 2);
}

const servers = {
  // The server sends the first message, as in the MySQL protocol.
  database: net.createServer((socket) => {
    scheduleDelayed(() => socket.write('ready'));
    socket.on('error', () => {}).on('data', () => scheduleDelayed(() => socket.write('rows')));
  }),
  http: http.createServer(respondSlowly),
  http2: http2.createServer(respondSlowly),
};

/** RFC 1035 section 4.1: answers each question with the address 127.0.0.1. */
const dns = dgram.createSocket('udp4').on('message', (query, { port, address }) => {
  const question = query.subarray(12, query.indexOf(0, 12) + 5);
  const head = [query[0], query[1], 0x81, 0x80, 0, 1, 0, 1, 0, 0, 0, 0];
  const answer = [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4, 127, 0, 0, 1];
  scheduleDelayed(() => dns.send(Buffer.from([...head, ...question, ...answer]), port, address));
});

await once(dns.bind(0, '127.0.0.1'), 'listening');
const ports = { dns: dns.address().port };
for (const [name, server] of Object.entries(servers)) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  ports[name] = server.address().port;
}
parentPort.postMessage(ports);
