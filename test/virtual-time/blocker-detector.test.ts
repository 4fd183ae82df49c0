// Virtual time must not advance while real work is pending. Each kind of work races a timer, and must finish first.
// ROUNDS=200 repeats the tests.
import assert from 'node:assert/strict';
import { execFile, spawn } from 'node:child_process';
import crypto from 'node:crypto';
import dns from 'node:dns/promises';
import { once } from 'node:events';
import { createReadStream, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import http from 'node:http';
import http2 from 'node:http2';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { setImmediate as waitForImmediate, setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { Worker } from 'node:worker_threads';
import zlib from 'node:zlib';
import got from 'got';
import { fastForward, withServer } from 'http-sparring';
import { Agent, request } from 'undici';
import { runScript } from '../support/child.ts';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { getResetDelay } from '../support/platform.ts';
import { createClient, testOnAllProtocols } from '../support/protocols.ts';
import { connectRawClient } from '../support/raw-client.ts';
import { SLOW_PARSER, createSlowModule } from '../support/slow-module.ts';
import { startExternalPeers } from '../support/external-peers.ts';

/** At least two, because the first call is slow enough to pass by chance. */
const ROUND_COUNT = Number(process.env.ROUNDS ?? 2);
const RANDOM_BYTES = crypto.randomBytes(4 * 2 ** 20);
const LARGE_GZIP_BODY = zlib.gzipSync(Buffer.alloc(30e6, 'sparring'));
const SLOW_BROTLI_OPTIONS = { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 11 } };

const externalPeers = await startExternalPeers();
const directory = mkdtempSync(join(tmpdir(), 'real-work-'));
const filePath = join(directory, 'noise');
writeFileSync(filePath, RANDOM_BYTES);
after(() => externalPeers.stop().then(() => rmSync(directory, { recursive: true })));

const realNow = performance.now.bind(performance);

/**
 * Asserts that virtual time advances by at most `maxAdvanceMs` during `work`, and that it does advance afterwards.
 * `checkResult` is called with the result of `work`.
 */
async function assertBlocksVirtualTime(work, checkResult = (result) => assert.ok(result), maxAdvanceMs = 0) {
  for (let round = 0; round < ROUND_COUNT; round++) {
    await fastForward(async () => {
      const timer = sleep(50_000, 'the timer');
      const result = await Promise.race([work(), timer]);
      assert.notEqual(result, 'the timer');
      assert.ok(performance.now() - realNow() < maxAdvanceMs + 1, 'Virtual time advanced during the work.');
      checkResult(result);
      const startTime = realNow();
      await timer;
      assert.ok(realNow() - startTime < 40_000, 'Virtual time did not advance after the work.');
    });
  }
}

const createEqualityCheck = (expected) => (result) => assert.deepEqual(result, expected);
const fetchText = async (url) => (await fetch(url)).text();

const WORK_BY_NAME = {
  'dns.lookup()': () => dns.lookup('localhost'),
  'a DNS query': externalPeers.resolve4,
  'reading a file': () => readFile(filePath),
  'streaming a file': () => createReadStream(filePath).toArray(),
  gzip: () => promisify(zlib.gzip)(RANDOM_BYTES.subarray(0, 2 ** 20)),
  'one long Brotli job': () =>
    promisify(zlib.brotliCompress)(RANDOM_BYTES.subarray(0, 2 ** 14), SLOW_BROTLI_OPTIONS),
  'a CompressionStream': () =>
    new Response(
      new Blob([RANDOM_BYTES.subarray(0, 2 ** 19)]).stream().pipeThrough(new CompressionStream('gzip')),
    ).blob(),
  pbkdf2: () => promisify(crypto.pbkdf2)('secret', 'salt', 50_000, 32, 'sha256'),
  scrypt: () => promisify(crypto.scrypt)('secret', 'salt', 32),
  'generating a key pair': () => promisify(crypto.generateKeyPair)('rsa', { modulusLength: 1024 }),
  'Web Crypto': () => crypto.subtle.digest('SHA-512', RANDOM_BYTES),
  'synchronous crypto, which leaves no pending job': async () => crypto.pbkdf2Sync('a', 'b', 1, 8, 'sha1'),
  'compiling WebAssembly': () => WebAssembly.compile(createSlowModule()),
  'a child process': () => promisify(execFile)(process.execPath, ['-e', 'setTimeout(console.log, 30)']),
  'a child process that cannot start': () => once(spawn(join(directory, 'missing')), 'error'),
  'a worker': () => once(new Worker('setTimeout(() => {}, 30)', { eval: true, execArgv: [] }), 'exit'),
  'a chain of immediates': async () => {
    for (let count = 0; count < 100; count++) await waitForImmediate();
    return true;
  },
};

for (const [name, work] of Object.entries(WORK_BY_NAME))
  test(`virtual time waits for ${name}`, () => assertBlocksVirtualTime(work));

// In a worker, the thread pool is not monitored. The same holds for every thread on macOS and Windows.
test('virtual time waits for zlib, crypto and file operations inside a worker', async () => {
  const source = `
    const { promisify } = require('node:util');
    const [crypto, fs, zlib] = ['crypto', 'fs', 'zlib'].map((name) => require('node:' + name));
    const randomBytes = crypto.randomBytes(2 ** 19);
    const [file, directory] = ${JSON.stringify([filePath, join(directory, 'copies')])};
    fs.mkdirSync(directory + '/from', { recursive: true });
    const smallFile = directory + '/from/small';
    const jobs = [
      () => promisify(zlib.gzip)(randomBytes).then(promisify(zlib.gunzip)),
      () => promisify(zlib.brotliCompress)(randomBytes.subarray(0, 2 ** 13)),
      () => promisify(crypto.pbkdf2)('secret', 'salt', 20_000, 32, 'sha256'),
      () => crypto.subtle.digest('SHA-512', Buffer.alloc(2 ** 24)),
      () => fs.promises.readFile(file),
      () => promisify(fs.readFile)(file),
      () => fs.promises.writeFile(smallFile, 'text'),
      () => promisify(fs.appendFile)(smallFile, 'text'),
      () => fs.promises.cp(directory + '/from', fs.mkdtempSync(directory + '/to') + '/new', { recursive: true }),
      () => fs.openAsBlob(file).then((blob) => blob.arrayBuffer()),
      () => fs.openAsBlob(file).then((blob) => new Response(blob.stream()).arrayBuffer()),
      () => fs.promises.open(smallFile).then((handle) => new Response(handle.readableWebStream({ type: 'bytes' })).text().finally(() => handle.close())),
    ];
    // Jobs from before the call are not observed in a worker. These keep the job under test queued.
    const fillPool = () => { for (let count = 0; count < 4; count++) crypto.pbkdf2('a', 'b', 20_000, 8, 'sha1', () => {}); };
    (async () => {
      for (let round = 0; round < ${ROUND_COUNT}; round++) for (const job of jobs) {
        fillPool();
        await require('http-sparring').fastForward(() => new Promise((resolve, reject) => {
          const timer = setTimeout(() => reject(new Error('The timer fired before this job ended: ' + job)), 50_000);
          job().then(() => resolve(clearTimeout(timer)), reject);
        }));
      }
    })();`;
  assert.deepEqual(await once(new Worker(source, { eval: true, execArgv: [] }), 'exit'), [0]);
});

test(
  'virtual time waits for a zlib job that started before the call',
  { skip: process.platform !== 'linux' },
  async () => {
    for (let round = 0; round < ROUND_COUNT; round++) {
      const job = WORK_BY_NAME['one long Brotli job']();
      const controller = new AbortController();
      const winner = await fastForward(() => Promise.race([job, sleep(50_000, 'the timer', controller)]));
      controller.abort();
      assert.notEqual(winner, 'the timer');
    }
  },
);

test('virtual time does not wait for a zlib stream that is not being read', () =>
  fastForward(async () => {
    const gunzip = zlib.createGunzip().end(LARGE_GZIP_BODY);
    await sleep(60_000);
    gunzip.destroy();
    assert.ok(performance.now() - realNow() > 20_000);
  }));

const LOCALHOST_OPTIONS = { address: 'localhost', history: { requests: 2 }, timeout: Infinity };

testOnAllProtocols(
  'virtual time waits for a connection, a handshake, and the echo of a large body',
  LOCALHOST_OPTIONS,
  (server, { protocol }) =>
    assertBlocksVirtualTime(async () => {
      const client = createClient(server, protocol);
      const { bytes } = await client.request('/echo/body', { body: RANDOM_BYTES });
      client.close();
      return bytes.length;
    }, createEqualityCheck(RANDOM_BYTES.length)),
);

testOnAllProtocols(
  "virtual time waits for a connection from an earlier test's pool",
  LOCALHOST_OPTIONS,
  async (server, client) => {
    await client.request('/status/200');
    await assertBlocksVirtualTime(
      async () => (await client.request('/repeat/500000/ab')).bytes.length,
      createEqualityCheck(1e6),
    );
    assert.equal(server.stats.connections, 1);
  },
);

testEachMode('virtual time waits for a close, a reset, a served file and ECONNREFUSED', (forked) =>
  withServer({ forked, directory }, async (server) => {
    server.route('/reset', {
      body: 'ab',
      fault: { at: 'body', effect: 'reset', delay: getResetDelay(forked) },
    });
    const fetchErrorCode = (path) => fetchText(server.url(path)).catch(({ cause }) => cause.code);
    await assertBlocksVirtualTime(
      async () => [
        await fetchErrorCode('/fault/head/close'),
        await fetchErrorCode('/reset'),
        (await fetchText(server.url('/noise'))) > '',
      ],
      createEqualityCheck(['UND_ERR_SOCKET', 'ECONNRESET', true]),
      // Virtual time advances through the pause before the reset, in whole milliseconds.
      forked ? 0 : 22,
    );
    await assertBlocksVirtualTime(
      () => server.goOffline().then(() => fetchErrorCode('/').finally(server.goOnline)),
      createEqualityCheck('ECONNREFUSED'),
    );
  }),
);

testInBothModes("virtual time waits for bytes that Nagle's algorithm delays", (server) =>
  assertBlocksVirtualTime(async () => {
    const client = await connectRawClient(server);
    client.socket.setNoDelay(false);
    // After one exchange, the server's TCP stack delays its ACKs.
    await client.write('GET /repeat/2/z HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await client.waitForText('zz');
    await client.write('POST /echo/body HTTP/1.1\r\nHost: localhost\r\nContent-Length: 4\r\n\r\n');
    await client.write('body');
    await client.waitForText('\r\n\r\nbody');
    return client.socket.destroy();
  }),
);

for (const [name, download] of Object.entries({
  fetch: async (url) => (await (await fetch(url)).arrayBuffer()).byteLength,
  got: async (url) => (await got(url).buffer()).length,
})) {
  testInBothModes(
    `virtual time waits while ${name} decompresses a 30 MB body`,
    { https: { trust: true } },
    (server) => {
      server.route('/huge', { body: LARGE_GZIP_BODY, headers: { 'Content-Encoding': 'gzip' } });
      return assertBlocksVirtualTime(() => download(server.url('/huge')), createEqualityCheck(30e6));
    },
  );
}

test('virtual time waits while a forked server starts, delays, throttles and closes', () =>
  assertBlocksVirtualTime(
    () =>
      withServer({ forked: true, https: { trust: true } }, (server) => {
        server.failConnections({ at: 'handshake', effect: 'pause', delay: '50ms' });
        server.route('/', { body: 'ab', delay: '50ms', throttle: { bytes: 1, every: '50ms' } });
        return fetchText(server.uri);
      }),
    createEqualityCheck('ab'),
  ));

const externalHttpUrl = `http://127.0.0.1:${externalPeers.ports.http}`;

test("virtual time waits for every chunk of an external server's response", async () => {
  await assertBlocksVirtualTime(() => fetchText(externalHttpUrl), createEqualityCheck('ab'));
  await assertBlocksVirtualTime(
    async () => (await (await once(http.get(externalHttpUrl), 'response'))[0].toArray()).join(''),
    createEqualityCheck('ab'),
  );
});

test('virtual time waits for an external server if the client makes an empty write during the response', () =>
  assertBlocksVirtualTime(async () => {
    const request = http.request(externalHttpUrl, { method: 'PUT', headers: { 'Content-Length': 1 } });
    request.write('x');
    const [response] = await once(request, 'response');
    request.socket.write('', () => request.end());
    return (await response.toArray()).join('');
  }, createEqualityCheck('ab')));

test('virtual time waits for an external HTTP/2 server, on a session from before the call', async (t) => {
  const session = http2.connect(`http://127.0.0.1:${externalPeers.ports.http2}`);
  t.after(() => session.destroy());
  await assertBlocksVirtualTime(
    async () => (await session.request().toArray()).join(''),
    createEqualityCheck('ab'),
  );
});

testInBothModes(
  "virtual time waits for a forward's external backend",
  { forward: externalHttpUrl },
  (server) => assertBlocksVirtualTime(() => fetchText(server.uri), createEqualityCheck('ab')),
);

test("virtual time waits for a database's greeting and result, on a new and on an existing connection", async (t) => {
  const readChunk = async (socket) => String(await once(socket, 'data'));
  const sendQuery = (socket) => socket.write('select') && readChunk(socket);
  const existingSocket = net.connect(externalPeers.ports.database, '127.0.0.1').unref();
  t.after(() => existingSocket.destroy());
  await readChunk(existingSocket);
  await assertBlocksVirtualTime(() => sendQuery(existingSocket), createEqualityCheck('rows'));
  await assertBlocksVirtualTime(
    async () => {
      const socket = net.connect(externalPeers.ports.database, '127.0.0.1');
      return [await readChunk(socket), await sendQuery(socket), socket.destroy().destroyed];
    },
    createEqualityCheck(['ready', 'rows', true]),
  );
});

for (const [name, [setupSource, fetchSource]] of Object.entries({
  'in the call': ['', 'fetch(url)'],
  'just before the call': ['const earlyResponse = fetch(url);', 'earlyResponse'],
  'by an undici that has just been imported': [SLOW_PARSER, 'undici.fetch(url)'],
})) {
  test(`virtual time waits for a process's first fetch, ${name}`, async () => {
    for (let round = 0; round < ROUND_COUNT; round++) {
      const { stdout } = await runScript(`
        import { fastForward } from 'http-sparring';
        const server = await serve();
        const url = server.url('/repeat/2/a');
        ${setupSource}
        await fastForward(async () => {
          const timer = setTimeout(console.log, 50_000, 'the timer');
          console.log(await (await ${fetchSource}).text());
          clearTimeout(timer);
        });
        await server.close();`);
      assert.equal(stdout, 'aa\n');
    }
  });
}

test("undici's timeouts use virtual time if an earlier test left its ticker running", () =>
  withServer({}, async (server) => {
    for (let round = 0; round < ROUND_COUNT; round++) {
      const dispatcher = new Agent({ headersTimeout: 20_000 });
      const sendRequest = (path) =>
        request(server.url(path), { dispatcher }).then(
          ({ body }) => body.dump().then(() => 'a reply'),
          ({ code }) => code,
        );
      await sendRequest('/status/200');
      // The second call starts with the ticker in the state that the first call left.
      assert.equal(await fastForward(() => sendRequest('/delay/15')), 'a reply');
      assert.equal(await fastForward(() => sendRequest('/delay/50')), 'UND_ERR_HEADERS_TIMEOUT');
      await dispatcher.destroy();
    }
  }));

test('fastForward() waits for real work without busy-looping', async () => {
  const startTime = realNow();
  let iterationCount = 0;
  // An unreferenced immediate runs once in each event-loop iteration that something else has caused.
  let immediate;
  const countIterations = () => (immediate = setImmediate(() => countIterations(iterationCount++)).unref());
  countIterations();
  await fastForward(() => once(spawn(process.execPath, ['-e', 'setTimeout(() => {}, 500)']), 'exit'));
  clearImmediate(immediate);
  assert.ok(
    iterationCount < (realNow() - startTime) / 2,
    `${iterationCount} event-loop iterations in ${realNow() - startTime} ms`,
  );
});
