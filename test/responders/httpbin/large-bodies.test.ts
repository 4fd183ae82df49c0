// Echoed bodies that are too large to generate in one synchronous step.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test } from 'node:test';
import * as fc from 'fast-check';
import { withServer } from 'http-sparring';
import { runScript } from '../../support/child.ts';
import { testEachMode, testInBothModes } from '../../support/modes.ts';

const URLENCODED = 'application/x-www-form-urlencoded';
const MULTIPART = 'multipart/form-data; boundary=b';
const PART_HEAD = '--b\r\nContent-Disposition: form-data; name=a';
const BYTES_PER_MIB = 1024 * 1024;
const HTTPBIN_OPTIONS = { httpbin: true };

const postBody = (server, body, type = 'text/plain', path = '/post') =>
  fetch(server.url(path), { method: 'POST', body, headers: { 'Content-Type': type } });

async function fetchEcho(server, body, type?) {
  const response = await postBody(server, body, type);
  const text = await response.text();
  assert.equal(response.headers.get('content-length'), String(text.length));
  return JSON.parse(text);
}

testInBothModes(
  'a long echo is complete, and has the correct Content-Length',
  HTTPBIN_OPTIONS,
  async (server) => {
    const text = '\0"é日🥊x'.repeat(70_000);
    const binary = randomBytes(200_000);
    const base64 = binary.toString('base64');
    const echoed = await fetchEcho(server, `${' '.repeat(70_000)}${JSON.stringify([text])}\n`);
    assert.ok(echoed.json[0] === text && JSON.parse(echoed.data)[0] === text);
    assert.ok((await fetchEcho(server, binary)).data === `data:application/octet-stream;base64,${base64}`);

    const fields = new URLSearchParams([
      [`${text}1`, 'a'],
      [`${text}2`, text],
      [`${text}1`, 'b'],
    ]);
    const { form } = await fetchEcho(server, String(fields), URLENCODED);
    assert.deepEqual(form, { [`${text}1`]: ['a', 'b'], [`${text}2`]: text });
    const file = [`${PART_HEAD}; filename=a\r\nContent-Type: image/png\r\n\r\n`, binary, '\r\n--b--'];
    assert.ok(
      (await fetchEcho(server, new Blob(file), MULTIPART)).files.a === `data:image/png;base64,${base64}`,
    );
  },
);

testInBothModes(
  'a form is echoed up to 100,000 fields, and a larger one gets a 413 that names the limit',
  HTTPBIN_OPTIONS,
  async (server) => {
    assert.equal((await fetchEcho(server, 'a=1&'.repeat(100_000), URLENCODED)).form.a.length, 100_000);
    for (const [body, type, path] of [
      ['a=1&'.repeat(100_001), URLENCODED, '/post'],
      [`${`${PART_HEAD}\r\n\r\n1\r\n`.repeat(100_001)}--b--`, MULTIPART, '/anything'],
    ]) {
      const response = await postBody(server, body, type, path);
      assert.equal(response.status, 413);
      assert.match(await response.text(), /more than the 100,000 fields that httpbin echoes/);
    }
  },
);

testInBothModes(
  '`json` equals the result of JSON.parse, or null if the body is invalid JSON',
  HTTPBIN_OPTIONS,
  async (server) => {
    const insertedCharacter = fc.constantFrom('', ...'[]{},:"\\/ubtrnelE0-+.1 \t\n\f\0\x7f\u00a0\ufeff');
    const mutatedJson = fc
      .tuple(fc.json({ maxDepth: 2 }), fc.nat(), fc.nat(1), insertedCharacter)
      .map(([json, position, deleteCount, text]) => {
        const index = position % (json.length + 1);
        return json.slice(0, index) + text + json.slice(index + deleteCount);
      });
    const edgeCases =
      String.raw`0 -0 01 - 1. .1 1.0e 1e+ 1E-2 0e0 +1 tru true truee nul NaN "\u12" "\u12aF" "\x" "\/" [] [,] [1,]
    [} {] {} {,} {"a"} {"a":} {"a":1,} {"a":1,"b":[{}]} {1:2} 1,2 1] [1]] [[1] {"\u00e9\n":false}`.split(
        /\s+/,
      );
    const deeplyNestedJson = `${'[{"a":'.repeat(50)}1${'}]'.repeat(50)}`;
    const property = fc.asyncProperty(mutatedJson, async (text) => {
      let expected = null;
      try {
        expected = JSON.parse(text);
      } catch {
        // For invalid JSON, `expected` stays null.
      }
      assert.deepEqual((await fetchEcho(server, text)).json, expected);
    });
    const examples = ['', ' ', '1 2', deeplyNestedJson, ...edgeCases].map((text) => [text]);
    await fc.assert(property, { seed: Number(process.env.SEED ?? 1), numRuns: 400, examples });
  },
);

testEachMode('JSON is echoed up to 4 MiB under a 512 MB heap, and larger JSON gets a 413', async (forked) => {
  const script = `
    const server = await serve({ httpbin: true, forked: ${forked} });
    // V8 gives each of these objects an array of 35 elements, which is the highest known heap usage per input byte.
    const depth = ${(4 * BYTES_PER_MIB - 2) / 7};
    for (const value of ['10', '100']) {
      const body = '{"34":'.repeat(depth) + value + '}'.repeat(depth);
      const response = await fetch(server.url('/post'), { method: 'POST', body });
      const text = await response.text();
      console.log(response.status, response.ok ? text.includes('"json": {"34":') : text.trim());
    }
    await server.close();`;
  const { stdout } = await runScript(script, ['--max-old-space-size=512']);
  assert.equal(
    stdout,
    '200 true\n413 httpbin parses at most 4194304 bytes of JSON, but this body has 4194305.\n',
  );
});

testEachMode('the heap usage of an echo does not grow with the body size', async (forked) => {
  const script = `
    const server = await serve({ httpbin: true, forked: ${forked} });
    for (const [prefix, unit, suffix, type] of ${JSON.stringify([
      ['', '\0', '', 'application/octet-stream'],
      ['', '\0', '', URLENCODED],
      ['', 'a=1&', '', URLENCODED],
      [`${PART_HEAD}\r\n`, 'a,b\r\n', '\r\n--b--', MULTIPART],
    ])}) {
      const body = Buffer.concat([Buffer.from(prefix), Buffer.alloc(${7.5 * BYTES_PER_MIB}, unit), Buffer.from(suffix)]);
      const response = await fetch(server.url('/post'), { method: 'POST', body, headers: { 'Content-Type': type } });
      let length = 0;
      for await (const chunk of response.body) length += chunk.length;
      console.log(response.status, Math.floor(length / ${7.5 * BYTES_PER_MIB}));
    }
    await server.close();`;
  const { stdout } = await runScript(script, ['--max-old-space-size=40']);
  assert.equal(stdout, '200 6\n200 6\n413 0\n200 0\n');
});

// In-process only: with one event loop, the order depends on event-loop iterations and not on timing.
test('other requests are answered while a large echo is being generated', () =>
  withServer(HTTPBIN_OPTIONS, async (server) => {
    const largeEcho = postBody(server, Buffer.alloc(32 * BYTES_PER_MIB));
    await server.nextRequest('/post', { timeout: '30s' });
    const firstResponse = await Promise.race([largeEcho, fetch(server.url('/ip'))]);
    assert.equal(firstResponse.url, server.url('/ip'));
    await (await largeEcho).body.cancel();
  }));
