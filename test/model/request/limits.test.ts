// Each limit of a body parser at its boundary, and worst-case bodies under a small heap.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { withServer } from 'http-sparring';
import { runScript } from '../../support/child.ts';
import { FULL_MATRIX } from '../../support/matrix.ts';
import { testInBothModes } from '../../support/modes.ts';

const BYTES_PER_MIB = 1024 * 1024;
const JSON_TYPE = 'application/json';
const URLENCODED = 'application/x-www-form-urlencoded';
const MULTIPART = 'multipart/form-data; boundary=b';
const PART_HEAD = '--b\r\nContent-Disposition: form-data; name=a\r\n';
const EXPENSIVE = { skip: !FULL_MATRIX && 'needs FULL_MATRIX=1' };

async function postBody(server, path, body, type, headers = {}) {
  const options = { method: 'POST', body, headers: { 'Content-Type': type, ...headers } };
  const response = await fetch(server.url(path), options);
  return { status: response.status, text: await response.text() };
}

async function recordRequest(server, body, type, headers?) {
  await postBody(server, '/status/204', body, type, headers);
  return server.requests.at(-1);
}

const FORM_ENCODINGS = [
  [URLENCODED, (count) => Array(count).fill('a=1').join('&')],
  [URLENCODED, (count) => 'a=1&&'.repeat(count)],
  [MULTIPART, (count) => `${`${PART_HEAD}\r\n1\r\n`.repeat(count)}--b--`],
] as const;

testInBothModes(
  '/page and a pattern accept 10,000 fields and reject 10,001',
  { redundantWhenForked: true },
  async (server) => {
    server.route({ path: '/form', form: { a: '1' } }, 'matched');
    for (const [type, createBody] of FORM_ENCODINGS) {
      assert.equal((await postBody(server, '/page', createBody(10_000), type)).status, 200);
      assert.equal((await postBody(server, '/form', createBody(10_000), type)).text, 'matched');
      assert.match(
        (await postBody(server, '/page', createBody(10_001), type)).text,
        /10,000 fields that \/page/,
      );
      assert.match(
        (await postBody(server, '/form', createBody(10_001), type)).text,
        /10,000 fields that a pattern/,
      );
    }
  },
);

test('/page and a pattern accept 16 MiB and reject one byte more', EXPENSIVE, () =>
  withServer({}, async (server) => {
    server.route({ path: '/form', form: { a: /^x/ } }, 'matched');
    server.route({ path: '/text', body: /^a/ }, 'matched');
    const body = 'a='.padEnd(16 * BYTES_PER_MIB, 'x');
    for (const path of ['/page', '/form', '/text']) {
      assert.equal((await postBody(server, path, body, URLENCODED)).status, 200);
      assert.match(
        (await postBody(server, path, `${body}x`, URLENCODED)).text,
        /16777217 bytes, and .* 16 MiB/,
      );
    }
    const multipart = `${PART_HEAD}\r\n${'x'.repeat(16 * BYTES_PER_MIB)}\r\n--b--`;
    assert.match(
      (await postBody(server, '/page', multipart, MULTIPART)).text,
      /16777217 bytes, and .* 16 MiB/,
    );
  }),
);

test('form() and snapshot() accept 100,000 fields and reject 100,001', () =>
  withServer({}, async (server) => {
    const requestAtLimit = await recordRequest(server, 'a&'.repeat(100_000), URLENCODED);
    assert.equal((await requestAtLimit.form()).getAll('a').length, 100_000);
    const oversizedRequest = await recordRequest(server, 'a&'.repeat(100_001), URLENCODED);
    await assert.rejects(oversizedRequest.form(), /as a form: it has more than the 100,000 fields/);
    assert.throws(() => oversizedRequest.snapshot(), /as a snapshot: it has more than the 100,000 fields/);
  }));

test('form() accepts a part head of 256 KiB and rejects one byte more', () =>
  withServer({}, async (server) => {
    const createBody = (headBytes) => `${`${PART_HEAD}X: `.padEnd(headBytes + 3, 'x')}\r\n\r\n1\r\n--b--`;
    assert.equal(
      (await (await recordRequest(server, createBody(256 * 1024), MULTIPART)).form()).get('a'),
      '1',
    );
    const oversizedRequest = await recordRequest(server, createBody(256 * 1024 + 1), MULTIPART);
    await assert.rejects(oversizedRequest.form(), /the head of part 1 exceeds the limit of 262144 bytes/);
  }));

test('text() accepts five content codings and rejects six', () =>
  withServer({}, async (server) => {
    const recordCompressed = (count) => {
      const codings = Array(count).fill('gzip');
      const body = codings.reduce((bytes) => gzipSync(bytes), Buffer.from('text'));
      return recordRequest(server, body, 'text/plain', { 'Content-Encoding': codings.join(', ') });
    };
    assert.equal((await recordCompressed(5)).text(), 'text');
    const oversizedRequest = await recordCompressed(6);
    assert.throws(() => oversizedRequest.text(), /has 6 codings, and the limit is 5/);
  }));

/**
 * Builds a body of about `sizeBytes` from `prefix`, repeats of `unit`, as many repeats of `closer`, and `suffix`.
 * Passes it to each of `readers` in a process with a 512 MB heap, and returns their outcomes.
 */
async function readUnderSmallHeap({ type, prefix = '', unit, suffix = '', sizeBytes, closer = '', readers }) {
  const script = `
    import { inspect } from 'node:util';
    const [type, prefix, unit, closer, suffix] = ${JSON.stringify([type, prefix, unit, closer, suffix])};
    const count = Math.floor((${sizeBytes} - Buffer.byteLength(prefix + suffix)) / Buffer.byteLength(unit + closer));
    const repeatText = (text) => Buffer.alloc(count * Buffer.byteLength(text), text);
    const body = Buffer.concat([Buffer.from(prefix), repeatText(unit), repeatText(closer), Buffer.from(suffix)]);
    const server = await serve({ httpbin: true });
    for (const part of ['json', 'form', 'body'])
      server.route({ path: '/pattern/' + part, [part]: { asymmetricMatch: () => false } }, 'ok', { optional: true });
    async function postBody(path) {
      const response = await fetch(server.url(path), { method: 'POST', body, headers: { 'Content-Type': type } });
      if (!response.ok) return (await response.text()).match(/(?:[Cc]annot|httpbin parses) .*/)?.[0] ?? 'result';
      await response.body?.pipeTo(new WritableStream());
      return 'result';
    }
    await postBody('/status/204');
    const [request] = server.requests;
    const outcomes = {};
    for (const reader of ${JSON.stringify(readers)}) {
      const readBody = async () => void (await (reader === 'inspect' ? inspect(request) : request[reader]()));
      outcomes[reader] = reader.startsWith('/') ? await postBody(reader) : await readBody().then(() => 'result', (error) => error.message);
    }
    console.log(JSON.stringify(outcomes));
    await server.close();`;
  return JSON.parse((await runScript(script, ['--max-old-space-size=512'])).stdout);
}

test('JSON that would exhaust the heap is rejected, and the error names the heap limit', async () => {
  const readers = ['json', 'snapshot', '/pattern/json'];
  const outcomes = await readUnderSmallHeap({
    type: JSON_TYPE,
    unit: '{"34":',
    closer: '}',
    sizeBytes: 16 * BYTES_PER_MIB,
    readers,
  });
  for (const reader of readers)
    assert.match(outcomes[reader], /more than half of the heap limit, which is \d+ MiB/);
});

const JSON_READERS = ['json', 'snapshot', '/pattern/json'];
const FORM_READERS = ['form', 'snapshot', '/pattern/form', '/page'];
const LONG_INTEGER = '[9007199254740993,';

/** The sizes below 256 MiB are just under what one of the readers accepts. */
const WORST_CASE_BODIES = {
  'UTF-8 text': {
    type: 'text/plain',
    prefix: '日',
    unit: 'a',
    readers: ['text', 'snapshot', 'inspect', '/pattern/body', '/echo'],
  },
  'GBK text': {
    type: 'text/plain; charset=gbk',
    prefix: 'é',
    unit: 'a',
    sizesMib: [75, 256],
    readers: ['text'],
  },
  passwords: {
    type: 'text/plain',
    prefix: '日',
    unit: '&pw=a',
    sizesMib: [16],
    readers: ['snapshot', 'inspect'],
  },
  'one JSON string': {
    type: JSON_TYPE,
    prefix: '"日',
    unit: 'a',
    suffix: '"',
    sizesMib: [25, 151, 256],
    readers: JSON_READERS,
  },
  'JSON with integer keys': {
    type: JSON_TYPE,
    prefix: '[',
    unit: '{"34":0},',
    suffix: '0]',
    sizesMib: [1.6, 4.8, 256],
    readers: JSON_READERS,
  },
  'empty JSON objects': {
    type: JSON_TYPE,
    prefix: '[',
    unit: '{},',
    suffix: '0]',
    sizesMib: [2, 6.2],
    readers: JSON_READERS,
  },
  'nested JSON arrays': {
    type: JSON_TYPE,
    unit: '[',
    closer: ']',
    sizesMib: [1.9, 5.8],
    readers: JSON_READERS,
  },
  'JSON with a long integer': {
    type: JSON_TYPE,
    prefix: LONG_INTEGER,
    unit: '{"34":0},',
    suffix: '0]',
    sizesMib: [1.2],
    readers: JSON_READERS,
  },
  'empty fields': { type: URLENCODED, unit: 'a&', readers: [...FORM_READERS, '/post'] },
  'separators alone': { type: URLENCODED, unit: '&', readers: [...FORM_READERS, '/post'] },
  'one field of quotes': {
    type: URLENCODED,
    prefix: 'a=日',
    unit: '"',
    sizesMib: [16, 256],
    readers: FORM_READERS,
  },
  'fields of 64 KiB': {
    type: URLENCODED,
    unit: `a=日${'a'.repeat(65_536)}&`,
    sizesMib: [151, 256],
    readers: FORM_READERS,
  },
  'empty parts': {
    type: MULTIPART,
    unit: '--b\r\n\r\n',
    suffix: '--b--',
    readers: [...FORM_READERS, '/post'],
  },
  'one folded header': {
    type: MULTIPART,
    prefix: PART_HEAD,
    unit: ' a\r\n',
    suffix: '\r\n--b--',
    readers: [...FORM_READERS, '/post'],
  },
  'long heads': {
    type: MULTIPART,
    unit: `${PART_HEAD}${'a:\r\n'.repeat(1000)}\r\n\r\n`,
    suffix: '--b--',
    readers: ['form'],
  },
  'one text part': {
    type: MULTIPART,
    prefix: `${PART_HEAD}\r\n日`,
    unit: '"',
    suffix: '\r\n--b--',
    sizesMib: [151, 256],
    readers: FORM_READERS,
  },
  'one file': {
    type: MULTIPART,
    prefix: `${PART_HEAD} ; filename=a\r\n\r\n`,
    unit: '\0',
    suffix: '\r\n--b--',
    readers: [...FORM_READERS, '/post'],
  },
};

for (const [name, { sizesMib = [256], ...shape }] of Object.entries(WORST_CASE_BODIES)) {
  for (const sizeMib of sizesMib) {
    test(`${name}, ${sizeMib} MiB: each reader returns a result or reports a limit`, EXPENSIVE, async () => {
      const outcomes = await readUnderSmallHeap({ ...shape, sizeBytes: Math.floor(sizeMib * BYTES_PER_MIB) });
      for (const reader of shape.readers)
        assert.match(outcomes[reader], /^result$|heap limit|the limit of|,000 fields|up to 16 MiB/);
    });
  }
}
