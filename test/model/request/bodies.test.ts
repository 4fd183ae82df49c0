// text(), json(), form() and cookies, with the encodings that real clients send.
import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';
import zlib from 'node:zlib';
import * as fc from 'fast-check';
import { serve } from 'http-sparring';
import { MODES } from '../../support/modes.ts';
import { connectRawClient, sendRawBytes } from '../../support/raw-client.ts';

const URLENCODED = 'application/x-www-form-urlencoded';
const MULTIPART = 'multipart/form-data; boundary=b';
const BODY_LIMIT_BYTES = 1024 * 1024;
const TEXT = 'Zoë “paid” €5';

const encodeLatin1 = (latin1) => Buffer.from(latin1, 'latin1');
const toUtf8ByteString = (text) => Buffer.from(text).toString('latin1');
const encodeUtf16le = (text) => Buffer.from(text, 'utf16le');
const encodeUtf16be = (text) => encodeUtf16le(text).swap16();
const createPart = (parameters, content, ...headers) =>
  ['--b', `Content-Disposition: form-data; ${parameters}`, ...headers, '', content, ''].join('\r\n');
const createMultipartBody = (...parts) => encodeLatin1(`${parts.join('')}--b--\r\n`);

/** Returns a form's entries. The value of a file is `[name, content]`, with the content as Latin-1. */
async function readEntries(form) {
  const readFile = async (file) => [file.name, Buffer.from(await file.arrayBuffer()).toString('latin1')];
  return Promise.all(
    [...(await form)].map(async ([name, value]) => [
      name,
      typeof value === 'string' ? value : await readFile(value),
    ]),
  );
}

for (const { mode, forked } of MODES) {
  describe(`reading a body [${mode}]`, () => {
    let server;
    before(
      async () =>
        (server = await serve({ forked, limits: { body: BODY_LIMIT_BYTES }, fallback: { status: 204 } })),
    );
    after(() => server.close());

    async function recordRequest(body, type?, headers = {}) {
      const allHeaders = { ...(type && { 'Content-Type': type }), ...headers };
      await fetch(server.url('/in'), { method: 'POST', body, headers: allHeaders });
      return server.nextRequest();
    }
    const roundTripForm = async (body, type, headers?) =>
      readEntries((await recordRequest(body, type, headers)).form());

    test('text() decodes each Content-Encoding, and body keeps the raw bytes', async () => {
      for (const [coding, body] of [
        ['gzip', zlib.gzipSync(TEXT)],
        ['X-GZIP', zlib.gzipSync(TEXT)],
        ['gzip', Buffer.concat([zlib.gzipSync(TEXT.slice(0, 4)), zlib.gzipSync(TEXT.slice(4))])],
        ['deflate', zlib.deflateSync(TEXT)],
        ['deflate', zlib.deflateRawSync(TEXT)],
        ['br', zlib.brotliCompressSync(TEXT)],
        ['gzip, br', zlib.brotliCompressSync(zlib.gzipSync(TEXT))],
        ['identity', Buffer.from(TEXT)],
      ]) {
        const request = await recordRequest(body, 'text/plain', { 'Content-Encoding': coding });
        assert.equal(request.text(), TEXT, coding);
        assert.deepEqual(request.body, body);
      }
      assert.equal((await recordRequest('', 'text/plain', { 'Content-Encoding': 'gzip' })).text(), '');
    });

    test('text() uses the byte-order mark if there is one, and otherwise the charset', async () => {
      const cp1252 = encodeLatin1('Zo\xeb \x93paid\x94 \x805');
      for (const [parameters, body, expected = TEXT] of [
        ['', Buffer.from(`\ufeff${TEXT}`)],
        ['', encodeUtf16le(`\ufeff${TEXT}`)],
        ['', encodeUtf16be(`\ufeff${TEXT}`)],
        ['; charset=iso-8859-1', Buffer.from(`\ufeff${TEXT}`)],
        ['; charset=UTF-16', encodeUtf16le(TEXT)],
        ['; charset=utf-16be', encodeUtf16be(TEXT)],
        [';CHARSET="Windows-1252"', cp1252],
        ['; charset=cp1252', cp1252],
        ['; format=flowed; charset=ISO-8859-1 ', cp1252],
        ['; charset=latin1', cp1252],
        ['; charset=utf8', Buffer.from(TEXT)],
        ['; charset=', Buffer.from(TEXT)],
        ['; charset=Shift_JIS', encodeLatin1('\x93\xfa\x96\x7b'), '日本'],
        ['; charset=windows-31j', encodeLatin1('\x93\xfa\x96\x7b'), '日本'],
      ]) {
        assert.equal((await recordRequest(body, `text/plain${parameters}`)).text(), expected, parameters);
      }
    });

    test('json() reads compressed UTF-16 with a byte-order mark', async () => {
      const body = zlib.gzipSync(encodeUtf16le(`\ufeff{"note":"${TEXT}"}\r\n`));
      assert.deepEqual(
        (await recordRequest(body, 'application/json', { 'Content-Encoding': 'gzip' })).json(),
        {
          note: TEXT,
        },
      );
    });

    test('the error for an unreadable body names the cause', async () => {
      const gzip = { 'Content-Encoding': 'gzip' };
      for (const [methodName, cause, body, type, headers] of [
        ['text', /not valid utf-8, and no other charset is declared/, encodeLatin1('Zo\xeb')],
        ['text', /not valid utf-8\.$/, encodeLatin1('Zo\xeb'), 'text/plain; charset=utf-8'],
        ['text', /charset, 'klingon', is not a label of the WHATWG/, 'x', 'text/plain; charset=klingon'],
        ['text', /charset, 'latin-1', is not a label/, 'x', 'text/plain; charset=latin-1'],
        [
          'text',
          /charset, 'utf-32', is not a label/,
          encodeLatin1('\xff\xfe\0\0x\0\0\0'),
          'a/b; charset=utf-32',
        ],
        ['text', /charset, 'iso-2022-kr', has no decoder/, 'x', 'text/plain; charset=iso-2022-kr'],
        ['text', /not valid utf-16le/, encodeLatin1('\xff\xfex')],
        ['text', /Content-Encoding is gzip, but it does not decompress/, 'plain', undefined, gzip],
        [
          'text',
          /Content-Encoding is gzip, .*unexpected end/,
          zlib.gzipSync(TEXT).subarray(0, 20),
          undefined,
          gzip,
        ],
        [
          'text',
          /cannot decode the Content-Encoding 'compress'/,
          'x',
          undefined,
          { 'Content-Encoding': 'compress' },
        ],
        ['json', /looks like gzip that no Content-Encoding declares/, zlib.gzipSync('{}')],
        ['json', /POST \/in as JSON: it is empty/, ''],
        ['json', /as JSON: .*position 7/, '{"a":1,}'],
        ['json', /looks like UTF-16/, encodeUtf16le('{}')],
        ['form', /Content-Type is application\/json/, '{}', 'application/json'],
        ['form', /Content-Type is missing/, encodeLatin1('a=1')],
        ['form', /in the field 'a', it is not valid utf-8/, 'a=%EB', URLENCODED],
        ['form', /has no boundary parameter/, createMultipartBody(), 'multipart/form-data'],
        [
          'form',
          /boundary --other of its Content-Type/,
          createMultipartBody(),
          'multipart/form-data; boundary=other',
        ],
        ['form', /closing boundary --b-- is missing/, createPart('name=a', '1'), MULTIPART],
        ['form', /must end in CR LF/, `${createPart('name=a', '1')}--b--`.replaceAll('\r', ''), MULTIPART],
        [
          'form',
          /part 2 has no name/,
          createMultipartBody(createPart('name=a', '1'), createPart('x=y', '2')),
          MULTIPART,
        ],
      ]) {
        const request = await recordRequest(body, type, headers);
        await assert.rejects(async () => request[methodName](), { message: cause });
      }
    });

    test('json() reports an incomplete body', async () => {
      const client = await connectRawClient(server);
      client.socket.end('POST /in HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n\r\n{"a":');
      const request = await server.nextRequest();
      client.socket.destroy();
      assert.throws(() => request.json(), /The body is incomplete: 5 bytes of it arrived/);
    });

    test('decompression stops at limits.body', async () => {
      for (const [coding, compress] of [
        ['gzip', zlib.gzipSync],
        ['deflate', zlib.deflateSync],
        ['br', zlib.brotliCompressSync],
      ]) {
        const recordBodyOfSize = (size) =>
          recordRequest(compress(Buffer.alloc(size, 'x')), URLENCODED, { 'Content-Encoding': coding });
        assert.equal((await recordBodyOfSize(BODY_LIMIT_BYTES)).text().length, BODY_LIMIT_BYTES);
        const oversizedRequest = await recordBodyOfSize(BODY_LIMIT_BYTES + 1);
        assert.throws(() => oversizedRequest.text(), /more than limits\.body \(1048576 bytes\)/);
        await assert.rejects(oversizedRequest.form(), /more than limits\.body/);
      }
    });

    test('form() reads a urlencoded body in any charset', async () => {
      const expected = [
        ['é', '€ 1'],
        ['é', 'a=b'],
        ['flag', ''],
      ];
      const plain = 'é=€+1&é=a=b&&flag';
      for (const [body, parameters = ''] of [
        ['%C3%A9=%E2%82%AC+1&%c3%a9=a%3Db&flag='],
        [plain],
        [`\ufeff${plain}`, '; charset=iso-8859-1'],
        ['%E9=%80+1&%E9=a=b&flag', '; charset=windows-1252'],
        [encodeUtf16le(`\ufeff${plain}`)],
        [encodeUtf16le(`\ufeff${plain}`), '; charset=utf-16'],
        [encodeUtf16be(plain), '; charset=UTF-16BE'],
      ]) {
        assert.deepEqual(await roundTripForm(body, URLENCODED + parameters), expected, parameters);
      }
      assert.deepEqual((await roundTripForm('a=%80&_charset_=windows-1252', URLENCODED))[0], ['a', '€']);
      assert.deepEqual(await roundTripForm('a=100%', URLENCODED), [['a', '100%']]);
      const [[, longValue]] = await roundTripForm(`a=${'%C3%A9+%%41'.repeat(70_000)}%4`, URLENCODED);
      assert.ok(longValue === `${'é %A'.repeat(70_000)}%4`);
      assert.deepEqual(await roundTripForm('', URLENCODED), []);
    });

    test('form() decodes field names and file names in each format that clients use', async () => {
      for (const [parameters, name, filename] of [
        [toUtf8ByteString('name="ü"; filename="résumé 🥊.txt"'), 'ü', 'résumé 🥊.txt'],
        ['name="a%22b"; filename="50%25%0A.txt"', 'a"b', '50%25\n.txt'],
        ['name="a\\"b"; filename="C:\\dir\\x;y.txt"', 'a"b', 'C:\\dir\\x;y.txt'],
        ['NAME=f; FILENAME=a.txt', 'f', 'a.txt'],
        ['name="f"; filename="r\xe9sum\xe9"', 'f', 'résumé'],
        ["name*=utf-8''%C3%BC; filename=x; filename*=UTF-8''%E2%82%AC.txt", 'ü', '€.txt'],
        ["name=f; filename*=iso-8859-1'fr'%E9", 'f', 'é'],
        ['name="=?utf-8?B?w7w=?="; filename="=?utf-8?B?4oKsLnR4dA==?="', 'ü', '€.txt'],
        ['name=f; filename=""', 'f', ''],
      ]) {
        assert.deepEqual(await roundTripForm(createMultipartBody(createPart(parameters, 'x')), MULTIPART), [
          [name, [filename, 'x']],
        ]);
      }
    });

    test("form() uses a part's charset and Content-Transfer-Encoding, and falls back to the _charset_ field", async () => {
      const body = createMultipartBody(
        createPart('name=_charset_', 'Shift_JIS'),
        createPart('name=a', '\x93\xfa'),
        createPart('name=a', '\x80', 'Content-Type: text/plain; charset=windows-1252'),
        createPart('name=a', '=93=\r\n=FA %41', 'Content-Transfer-Encoding: quoted-printable'),
        createPart(
          'name=f; filename="\x96\x7b"',
          '/wA=',
          'Content-Transfer-Encoding: BASE64',
          'Content-Type: image/png',
        ),
      );
      const request = await recordRequest(body, 'Multipart/Form-Data; BOUNDARY="b"');
      assert.deepEqual((await readEntries(request.form())).slice(1), [
        ['a', '日'],
        ['a', '€'],
        ['a', '日 %41'],
        ['f', ['本', '\xff\0']],
      ]);
      assert.equal((await request.form()).get('f').type, 'image/png');
    });

    test('form() reads every part of a body with a byte-order mark, a preamble or compression', async () => {
      const body = createMultipartBody(createPart('name=a', '1'), createPart('name=a', ''));
      const expected = [
        ['a', '1'],
        ['a', ''],
      ];
      for (const prefix of ['\ufeff', 'A preamble.\r\n', '\r\n']) {
        assert.deepEqual(
          await roundTripForm(Buffer.concat([Buffer.from(prefix), body]), MULTIPART),
          expected,
        );
      }
      assert.deepEqual(
        await roundTripForm(zlib.gzipSync(body), MULTIPART, { 'Content-Encoding': 'gzip' }),
        expected,
      );
      assert.deepEqual(await roundTripForm(createMultipartBody(), MULTIPART), []);
    });

    test('form() round-trips any FormData that fetch sends', async () => {
      const name = fc.string({ unit: fc.constantFrom(...'a é€🥊";=\'-'), minLength: 1 });
      const content = fc.oneof(
        fc.uint8Array(),
        fc.constantFrom('', '\r\n', '\r\n--', '--\r\n\r\n', 'x'.repeat(100_000)).map(encodeLatin1),
      );
      const entry = fc.tuple(name, fc.oneof(fc.string({ unit: 'grapheme' }), fc.tuple(name, content)));
      const property = fc.asyncProperty(fc.array(entry, { minLength: 1, maxLength: 6 }), async (entries) => {
        const form = new FormData();
        for (const [key, value] of entries) {
          form.append(key, typeof value === 'string' ? value : new File([value[1]], value[0]));
        }
        assert.deepEqual(await roundTripForm(form, undefined), await readEntries(form));
      });
      await fc.assert(property, { seed: 1, numRuns: 50 });
    });

    test('cookies are unquoted and decoded, from every Cookie line', async () => {
      const lines = [
        'a=1; b="x y";c=%E2%82%AC; a=2',
        toUtf8ByteString('d=ü; e=YQ==; f=; g=100%; __proto__=p; bare;'),
      ];
      const fields = lines.map((line) => `Cookie: ${line}\r\n`).join('');
      await sendRawBytes(server, `GET / HTTP/1.0\r\n${fields}\r\n`);
      assert.deepEqual(Object.entries((await server.nextRequest()).cookies), [
        ...Object.entries({ a: '1', b: 'x y', c: '€', d: 'ü', e: 'YQ==', f: '', g: '100%' }),
        ['__proto__', 'p'],
        ['', 'bare'],
      ]);
      assert.deepEqual((await recordRequest('', undefined, { Cookie: 'a=\xe9' })).cookies, { a: 'é' });
      assert.deepEqual((await recordRequest('')).cookies, {});
    });
  });
}
