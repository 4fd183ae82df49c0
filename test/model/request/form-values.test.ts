// form() returns the values that the client sent.
import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import { gzipSync } from 'node:zlib';
import { testInBothModes } from '../../support/modes.ts';

const MULTIPART_HEADERS = { 'content-type': 'multipart/form-data; boundary=b' };

async function recordRequest(server, body, headers) {
  await fetch(server.url('/it'), { method: 'POST', body, headers });
  return server.requests.at(-1);
}

const summarizeEntries = (form) =>
  [...form].map(([name, value]) => [name, value.size === undefined ? value : [value.name, value.size]]);
const roundTripMultipart = async (server, text) =>
  summarizeEntries(
    await (await recordRequest(server, Buffer.from(text, 'latin1'), MULTIPART_HEADERS)).form(),
  );

testInBothModes("Node's FormData and URLSearchParams round-trip unchanged", async (server) => {
  const form = new FormData();
  form.append('csv', '\uFEFFa');
  form.append('ends\\', new File(['x'], '\\\\server\\f.txt'));
  form.append('f', new File(['x'], 'folder\\'));
  for (const body of [form, new URLSearchParams({ csv: '\uFEFFa', '\uFEFFname': 'b' })])
    assert.deepEqual(
      summarizeEntries(await (await recordRequest(server, body)).form()),
      summarizeEntries(body),
    );
});

testInBothModes('a name with escapes is unescaped', async (server) => {
  const part = String.raw`Content-Disposition: form-data; name="a\"; b\\"; filename="C:\d\"e"`;
  assert.deepEqual(await roundTripMultipart(server, `--b\r\n${part}\r\n\r\nx\r\n--b--`), [
    ['a"; b\\', ['C:\\d"e', 1]],
  ]);
});

testInBothModes('a binary part that starts with a UTF-16 byte-order mark is a file', async (server) => {
  const head = 'Content-Disposition: form-data; name=f\r\nContent-Type: application/octet-stream';
  assert.deepEqual(await roundTripMultipart(server, `--b\r\n${head}\r\n\r\n\xff\xfeA\0\r\n--b--`), [
    ['f', ['', 4]],
  ]);
});

testInBothModes('the files in a multipart/mixed part belong to its field', async (server) => {
  const createFilePart = (name) => `--c\r\nContent-Disposition: attachment; filename="${name}"\r\n\r\nxy\r\n`;
  const head = 'Content-Disposition: form-data; name=f\r\nContent-Type: multipart/mixed; boundary=c';
  assert.deepEqual(
    await roundTripMultipart(
      server,
      `--b\r\n${head}\r\n\r\n${createFilePart('a')}${createFilePart('b')}--c--\r\n\r\n--b--`,
    ),
    [
      ['f', ['a', 2]],
      ['f', ['b', 2]],
    ],
  );
});

testInBothModes('a body with a single empty part is an empty form', async (server) =>
  assert.deepEqual(await roundTripMultipart(server, '--b\r\n\r\n--b--\r\n'), []),
);

testInBothModes(
  'the cause of a body error contains no control characters from the client',
  async (server) => {
    const request = await recordRequest(server, '\x1b[2J', {
      'content-type': 'multipart/form-data; boundary=\x9b2J',
    });
    for (const readBody of [async () => request.json(), () => request.form()]) {
      const printed = await readBody().catch((error) => inspect(error));
      assert.match(printed, /\[cause\]/);
      assert.doesNotMatch(printed.replaceAll('\n', ''), /\p{Cc}/u);
    }
  },
);

testInBothModes('/page rejects a form that is too large to display, and names the limit', async (server) => {
  const URLENCODED = 'application/x-www-form-urlencoded';
  const FIELD_LIMIT_MESSAGE = /more than the 10,000 fields that \/page displays/;
  const mixedPartHead = 'Content-Disposition: form-data; name=f\r\nContent-Type: multipart/mixed; boundary=c';
  for (const [type, text, expectedMessage] of [
    [URLENCODED, 'a&'.repeat(1_000_000), FIELD_LIMIT_MESSAGE],
    [`${URLENCODED}; boundary=b`, 'a&'.repeat(20_000), FIELD_LIMIT_MESSAGE],
    [URLENCODED, 'a'.repeat(17 * 2 ** 20), /\/page displays up to 16 MiB/],
    [
      MULTIPART_HEADERS['content-type'],
      `--b\r\n${mixedPartHead}\r\n\r\n${'--c\r\n\r\nx\r\n'.repeat(20_000)}--c--\r\n--b--`,
      FIELD_LIMIT_MESSAGE,
    ],
  ]) {
    const headers = { 'content-type': type, 'content-encoding': 'gzip' };
    const response = await fetch(server.url('/page'), { method: 'POST', body: gzipSync(text), headers });
    assert.equal(response.status, 400);
    assert.match(await response.text(), expectedMessage);
  }
});
