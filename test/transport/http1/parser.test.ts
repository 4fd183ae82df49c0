// Seeded, so that a failure is reproducible. SEED=… tries other cases, and `npm run fuzz` tries many more.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import * as fc from 'fast-check';
import { testInBothModes } from '../../support/modes.ts';
import { connectRawClient, sendRawBytes } from '../../support/raw-client.ts';
import { compareParsers } from './parser-differences.ts';
import { parseWithOurParser } from './parse-results.ts';
import { createLatin1Arbitrary, mutation, pipeline, seed } from './arbitraries.ts';

const mutatedPipeline = fc.tuple(pipeline, mutation).map(([text, mutate]) => mutate(text));
const anyInput = fc.oneof(pipeline, mutatedPipeline, mutatedPipeline, createLatin1Arbitrary(60));

test('any input gives the same requests and the same parse error, however it is split into chunks', () =>
  fc.assert(
    fc.property(anyInput, fc.array(fc.nat()), fc.constantFrom(60, 2 ** 24), (text, splitSeeds, limit) => {
      const unsplitResult = parseWithOurParser(text, [], limit);
      const splitOffsets = splitSeeds.map((splitSeed) => splitSeed % (text.length + 1));
      assert.deepEqual(parseWithOurParser(text, splitOffsets, limit), unsplitResult);
      assert.deepEqual(parseWithOurParser(text, [...Array(text.length).keys()], limit), unsplitResult);
    }),
    { seed, numRuns: 500 },
  ));

test("valid and mutated requests are parsed as Node's parser parses them", () =>
  fc.assert(
    fc.asyncProperty(anyInput, async (text) => void (await compareParsers(text))),
    { seed, numRuns: 1500 },
  ));

const formatPost = (fields, body = '') => `POST / HTTP/1.1\r\n${fields}\r\n\r\n${body}`;
const formatChunkedPost = (body) => formatPost('Transfer-Encoding: chunked', body);

test('inputs that the fuzzer found give the expected request count or parse error', () => {
  for (const [text, expected] of [
    ['GET /\nA: b\r\n\r\n', 1],
    ['GET / HTTP/1.1\nA: b\r\n\r\n', /with CRLF after it/],
    ['CONNECT \r\n\r\n', /its target/],
    ['CONNECT a.test:1 HTTP/1.1\r\nContent-Length: 1\r\n\r\n', 1],
    [
      formatPost('Transfer-Encoding: chunked\t\r\nTransfer-Encoding: chunked', '0\r\n\r\n'),
      /has a coding after chunked/,
    ],
    [formatChunkedPost('0;=f""\r\n\r\n'), 1],
    [formatChunkedPost('0\r\nTransfer-Encoding:\r\n\r\n'), 1],
    [formatChunkedPost('0\r\nTransfer-Encoding: gzip\r\n\r\n'), /its trailers have/],
    [formatChunkedPost('0\r\nConnection: close\r\n\r\n') + formatChunkedPost('0\r\n\r\n'), 2],
    [formatPost('Transfer-Encoding:\r\nContent-Length: 1', 'a'), /both Content-Length and Transfer-Encoding/],
    [formatPost('Connection: upgrade\r\nUpgrade: x\r\nTransfer-Encoding: gzip'), /does not end in chunked/],
  ]) {
    const { requests, parseError } = parseWithOurParser(text);
    if (typeof expected === 'number')
      assert.deepEqual([requests.length, parseError], [expected, undefined], text);
    else assert.match(parseError, expected);
  }
  assert.equal(parseWithOurParser('GET /x\nA: b\r\n\r\n').requests[0].target, '/x');
});

test('an invalid byte is rejected as soon as it arrives', () => {
  for (const prefix of ['\x16', 'GET /\0', 'GET / HTTP/3', 'GET / HTTP/1.1\r\nA b', formatChunkedPost('g')]) {
    assert.equal(parseWithOurParser(prefix.slice(0, prefix.endsWith(' b') ? -2 : -1)).parseError, undefined);
    assert.equal(typeof parseWithOurParser(prefix).parseError, 'string');
  }
});

// At these sizes a quadratic algorithm would take hours, so the test timeout is a sufficient bound.
test('parse time is linear in the input size, in one chunk or in 16-byte chunks', () => {
  const repeatTo2MiB = (unit) => unit.repeat(2 ** 21 / unit.length);
  for (const text of [
    `${repeatTo2MiB('\r\n')}GET${repeatTo2MiB(' ')}/${repeatTo2MiB('a')}${repeatTo2MiB(' ')}HTTP/1.1\r\n\r\n`,
    formatPost(`A:${repeatTo2MiB(' ')}b${repeatTo2MiB(' \t')}c`),
    formatPost(`Connection:${repeatTo2MiB(' ,')}${repeatTo2MiB(' ')}a`),
    formatPost(`${repeatTo2MiB('Transfer-Encoding: gzip\r\n')}Transfer-Encoding: chunked`, '0\r\n\r\n'),
    formatPost(`Content-Length: ${repeatTo2MiB('0')}`),
    formatChunkedPost(
      `${repeatTo2MiB('1\r\na\r\n')}${repeatTo2MiB('0')}${repeatTo2MiB(';a="b"')}\r\n${repeatTo2MiB('A: b\r\n')}\r\n`,
    ),
    formatChunkedPost(`0\r\nTransfer-Encoding:${repeatTo2MiB(' ')}\r\n\r\n`),
  ]) {
    const smallChunkOffsets = Array.from({ length: text.length / 16 }, (_, index) => index * 16);
    for (const splitOffsets of [[], smallChunkOffsets])
      assert.equal(parseWithOurParser(text, splitOffsets).requests.length, 1);
  }
});

testInBothModes('any method token is served, and can be routed', async (server) => {
  server.route('BAN /x', 'banned');
  assert.equal(await (await fetch(server.url('/x'), { method: 'BAN' })).text(), 'banned');
  assert.equal((await fetch(server.url('/x'), { method: 'UN-BAN!' })).status, 404);
  assert.deepEqual(
    server.requests.map(({ method }) => method),
    ['BAN', 'UN-BAN!'],
  );
});

testInBothModes('a method with a lower-case letter gets a 400 that names the cause', async (server) => {
  const { status, body } = await sendRawBytes(server, 'patch /x HTTP/1.1\r\n\r\n');
  assert.equal(status, 400);
  assert.match(body, /lower-case/);
});

testInBothModes(
  "the 'bad-request' message for bytes that follow a request notes that they may belong to it",
  async (server) => {
    const messages = [];
    server.events$.subscribe((event) => event.type === 'bad-request' && messages.push(event.message));
    for (const [bytes, expectsHint] of [
      ['POST /echo HTTP/1.1\r\nHost: localhost\r\nContent-Length: 3\r\n\r\nhello world\r\n\r\n', true],
      [
        'GET /echo HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: x\r\n\r\n\x00\x01\r\n\r\n',
        true,
      ],
      ['GET /echo HTTP/1.1\r\nHost: localhost\r\n\r\npatch /echo HTTP/1.1\r\nHost: localhost\r\n\r\n', false],
      ['lo world\r\n\r\n', false],
    ]) {
      const client = await connectRawClient(server);
      await client.write(bytes);
      await client.ended;
      await server.settle();
      assert.deepEqual([bytes, /may belong to it/.test(messages.splice(0)[0])], [bytes, expectsHint]);
    }
  },
);

testInBothModes("valid framing that Node's parser rejects is accepted", async (server) => {
  for (const framingAndBody of [
    'Content-Length: 2\t\r\n\r\nab',
    'Transfer-Encoding: chunked\t\r\n\r\n2\r\nab\r\n0\r\n\r\n',
    'Transfer-Encoding: chunked,\r\n\r\n2\r\nab\r\n0\r\n\r\n',
    'Transfer-Encoding: chunked\r\n\r\n2 ; a = "b"\r\nab\r\n0\r\n\r\n',
  ]) {
    const { status, body } = await sendRawBytes(
      server,
      `QUERY /echo/body HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n${framingAndBody}`,
    );
    assert.deepEqual([status, body], [200, 'ab']);
  }
});
