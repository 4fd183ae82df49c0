// text() on compressed bodies that zlib alone would truncate without an error.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { after, before, describe, test } from 'node:test';
import zlib from 'node:zlib';
import { serve } from 'http-sparring';
import { MODES } from '../../support/modes.ts';

const BODY_LIMIT_BYTES = 1024 * 1024;
const compressZstd = zlib.zstdCompressSync;
const SKIPPABLE_FRAME = Buffer.from('5a2a4d1803000000616263', 'hex');

for (const { mode, forked } of MODES) {
  describe(`a compressed body [${mode}]`, () => {
    let server;
    before(
      async () =>
        (server = await serve({ forked, limits: { body: BODY_LIMIT_BYTES }, fallback: { status: 204 } })),
    );
    after(() => server.close());

    async function roundTripText(coding, ...chunks) {
      const body = Buffer.concat(chunks.map((chunk) => Buffer.from(chunk)));
      await fetch(server.url('/'), { method: 'POST', body, headers: { 'Content-Encoding': coding } });
      return (await server.nextRequest()).text();
    }

    test('every zstd frame is read, whatever its header and blocks', async () => {
      const { ZSTD_c_checksumFlag, ZSTD_c_contentSizeFlag } = zlib.constants;
      const texts = ['', 'a', 'b'.repeat(300), 'c'.repeat(16_384), 'd'.repeat(400_000)];
      texts.push(randomBytes(100_000).toString('hex'));
      for (const params of [{}, { [ZSTD_c_checksumFlag]: 1 }, { [ZSTD_c_contentSizeFlag]: 0 }]) {
        const frames = texts.map((text) => compressZstd(text, { params }));
        assert.ok((await roundTripText('zstd', ...frames)) === texts.join(''));
      }
      assert.equal(
        await roundTripText(
          'zstd',
          SKIPPABLE_FRAME,
          compressZstd('a'),
          SKIPPABLE_FRAME,
          compressZstd('b'),
          SKIPPABLE_FRAME,
        ),
        'ab',
      );
    });

    test('a truncated or corrupt zstd frame is an error', async () => {
      const frame = compressZstd('a short text', { params: { [zlib.constants.ZSTD_c_checksumFlag]: 1 } });
      for (let length = 1; length < frame.length; length++) {
        const partialFrame = frame.subarray(0, length);
        await assert.rejects(
          roundTripText('zstd', partialFrame),
          /Content-Encoding is zstd, .*unexpected end/,
        );
        await assert.rejects(
          roundTripText('zstd', frame, partialFrame),
          /Content-Encoding is zstd, .*(?:unexpected end|Trailing junk)/,
        );
      }
      await assert.rejects(roundTripText('zstd', frame, 'more'), /Content-Encoding is zstd, .*Trailing junk/);
      await assert.rejects(
        roundTripText('zstd', frame.subarray(0, -4), 'oops'),
        /Content-Encoding is zstd, .*checksum/,
      );
    });

    test('limits.body counts all zstd frames together', async () => {
      const halfLimitFrame = compressZstd('x'.repeat(BODY_LIMIT_BYTES / 2));
      assert.equal(
        (await roundTripText('zstd', halfLimitFrame, halfLimitFrame, compressZstd(''))).length,
        BODY_LIMIT_BYTES,
      );
      for (const excessText of ['x', 'xx']) {
        await assert.rejects(
          roundTripText('zstd', halfLimitFrame, halfLimitFrame, compressZstd(excessText)),
          /more than limits\.body/,
        );
      }
    });

    test('data after the end of a stream is an error', async () => {
      for (const [coding, compress] of [
        ['deflate', zlib.deflateSync],
        ['deflate', zlib.deflateRawSync],
        ['br', zlib.brotliCompressSync],
        ['gzip', zlib.gzipSync],
      ]) {
        for (const junk of ['\0', '\0\0more'])
          await assert.rejects(roundTripText(coding, compress('one'), junk), /Trailing junk/);
        await assert.rejects(roundTripText(coding, compress('one'), 'more'), /does not decompress/);
      }
    });

    test('the error for an unsupported coding names it, and refers to request.body', async () => {
      for (const coding of ['aws-chunked', 'gzip, aws-chunked']) {
        await assert.rejects(roundTripText(coding, '1\r\nx\r\n0\r\n\r\n'), {
          message:
            "Cannot read the body of POST / as text: http-sparring cannot decode the Content-Encoding 'aws-chunked', " +
            'which is unsupported. The raw bytes are in request.body.',
        });
      }
    });
  });
}
