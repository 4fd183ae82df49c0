// form() on edge cases of RFC 2046, and on multipart bodies that violate it.
import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';
import { serve } from 'http-sparring';
import { MODES } from '../../support/modes.ts';

const FIELD_HEADER = 'Content-Disposition: form-data; name=a';
const FILE_HEADER = `${FIELD_HEADER}; filename=a.png`;
const PNG_HEADER = 'Content-Type: image/png';

for (const { mode, forked } of MODES) {
  describe(`multipart [${mode}]`, () => {
    let server;
    before(async () => (server = await serve({ forked, fallback: { status: 204 } })));
    after(() => server.close());

    /**
     * Sends `text` with each `|` replaced by CR LF, and returns the form's values. A file is `[name, type, content]`.
     */
    async function roundTripValues(text) {
      const body = Buffer.from(text.replaceAll('|', '\r\n'), 'latin1');
      const headers = { 'Content-Type': 'multipart/form-data; boundary=b' };
      await fetch(server.url('/'), { method: 'POST', body, headers });
      const form = await (await server.nextRequest()).form();
      const readFile = async (file) => [
        file.name,
        file.type,
        Buffer.from(await file.arrayBuffer()).toString('latin1'),
      ];
      return Promise.all(
        [...form.values()].map((value) => (typeof value === 'string' ? value : readFile(value))),
      );
    }

    test('a file keeps its type, whichever valid header lines precede Content-Type', async () => {
      for (const head of [
        `X-Long: ${'x'.repeat(100_000)}|${PNG_HEADER}`,
        `${'X-Many: 1|'.repeat(3000)}${PNG_HEADER}`,
        `X-Folded: 1|\t2|Content-Type:| image/png`,
        'content-type : \t image/png ',
        `${PNG_HEADER}|Content-Type: text/html`,
      ]) {
        assert.deepEqual(await roundTripValues(`--b|${FILE_HEADER}|${head}||x|--b--`), [
          ['a.png', 'image/png', 'x'],
        ]);
      }
    });

    test('the error for a malformed part head names the part and the cause', async () => {
      for (const [rest, message] of [
        [`|junk|${PNG_HEADER}||x`, /the head of part 2 has a line with no colon: 'junk'/],
        [`|X: 1\n${PNG_HEADER}||x`, /the head of part 2 has a line with a bare LF/],
        [`\n${PNG_HEADER}\n\nx`, /the head of part 2 has a line with a bare LF/],
        [`|X: 1\r${PNG_HEADER}||x`, /the head of part 2 has a line with a bare CR/],
        [`|: 1|${PNG_HEADER}||x`, /the head of part 2 has a line with no name before its colon/],
        ['|http://a.test', /part 2 has no blank line after its head/],
      ]) {
        await assert.rejects(roundTripValues(`--b|${FIELD_HEADER}||1|--b|${FILE_HEADER}${rest}|--b--`), {
          message,
        });
      }
    });

    test('a binary part with no file name is a File, unless it decodes as text', async () => {
      const roundTripTypedPart = (type, content) =>
        roundTripValues(`--b|${FIELD_HEADER}|Content-Type: ${type}||${content}|--b--`);
      for (const type of ['application/octet-stream', 'image/png']) {
        assert.deepEqual(await roundTripTypedPart(type, '\xff\xfe\x80'), [['', type, '\xff\xfe\x80']]);
        assert.deepEqual(await roundTripTypedPart(type, 'text'), ['text']);
      }
      for (const type of ['text/plain', 'application/json']) {
        await assert.rejects(roundTripTypedPart(type, '\x80'), /in the field 'a', it is not valid utf-8/);
      }
    });

    test('padding, parts with no content, and an epilogue are read', async () => {
      for (const [body, values] of [
        [`--b \t|${FIELD_HEADER}||1|--b  |${FIELD_HEADER}||2|--b-- |`, ['1', '2']],
        [`--b|${FIELD_HEADER}||--b|${FIELD_HEADER}||2|--b|${FIELD_HEADER}||--b--`, ['', '2', '']],
        [`--b|${FILE_HEADER}|${PNG_HEADER}||--b--`, [['a.png', 'image/png', '']]],
        [`--b|${FIELD_HEADER}|--b--`, ['']],
        [`--b|${FIELD_HEADER}||||--b--|An epilogue.|--b--|`, ['\r\n']],
        [`--b|${FIELD_HEADER}||1|--b--\n`, ['1']],
        [`--b|${FIELD_HEADER}||1|--b--\0`, ['1']],
        [`--b|${FIELD_HEADER}||x--b|y\n--bz|--b--`, ['x--b\r\ny\n--bz']],
      ]) {
        assert.deepEqual(await roundTripValues(body), values, body);
      }
    });

    test('a long part is read completely, at any alignment with the chunks of incremental parsing', async () => {
      for (let length = 65_480; length < 65_545; length++) {
        const [value] = await roundTripValues(`--b|${FIELD_HEADER}||${'x'.repeat(length)}|--b--`);
        assert.equal(value.length, length);
      }
      for (const [encoding, unit, text] of [
        ['quoted-printable', '=C3=A9=|%41x', 'é%41x'],
        ['base64', 'YWJj|ZGVm Z2hp', 'abcdefghi'],
        ['base64', 'YQ==|YmM=ZGVm|', 'abcdef'],
      ]) {
        for (const repeatCount of [1, 70_000]) {
          const head = `${FIELD_HEADER}|Content-Transfer-Encoding: ${encoding}`;
          const [value] = await roundTripValues(`--b|${head}||${unit.repeat(repeatCount)}|--b--`);
          assert.ok(value === text.repeat(repeatCount), `${unit} ${repeatCount} times`);
        }
      }
    });

    test('a misplaced boundary is an error, instead of merging or truncating parts', async () => {
      for (const body of [
        `--b|${FIELD_HEADER}||1\n--b|${FIELD_HEADER}||2|--b--`,
        `--b|${FIELD_HEADER}||1|--b\n${FIELD_HEADER}||2|--b--`,
        `--b|${FIELD_HEADER}||1|--b--more|--b--`,
        `--b|${FIELD_HEADER}||1|--bmore|--b--`,
        `--b|${FIELD_HEADER}||1--b--`,
        ` --b|${FIELD_HEADER}||1|--b--`,
      ]) {
        await assert.rejects(roundTripValues(body), /each boundary --b must be a line of its own/, body);
      }
    });

    test('a body that is truncated at any offset is an error', async () => {
      const body = `--b\r\n${FIELD_HEADER}\r\n\r\n1\r\n--b\r\n${FIELD_HEADER}\r\n\r\n2\r\n--b--`;
      for (let length = '--b'.length; length < body.length; length++) {
        await assert.rejects(roundTripValues(body.slice(0, length)), /closing boundary --b-- is missing/);
      }
    });
  });
}
