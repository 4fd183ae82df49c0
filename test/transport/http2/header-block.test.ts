// These tests fail if Node starts to deliver or reject the invalid fields that it drops.
import assert from 'node:assert/strict';
import { testInBothModes } from '../../support/modes.ts';
import { createClient } from '../../support/protocols.ts';
import { connectRawClient } from '../../support/raw-client.ts';
import { CONTINUATION, encodeFrame, HEADERS, PREFACE, SETTINGS } from './frames.ts';

const CONNECTION_START = PREFACE + encodeFrame(SETTINGS, 0, 0);
const PSEUDO_HEADERS = '\x83\x86\x04\x03/it\x01\x01a';

const encodeField = (name, value) =>
  `\0${String.fromCharCode(name.length)}${name}${String.fromCharCode(value.length)}${value}`;

testInBothModes(
  'an invalid header or trailer field gets 400, and fails verify()',
  { http2: true },
  async (server) => {
    for (const [frames, expectedMessage] of [
      [encodeFrame(HEADERS, 5, 1, PSEUDO_HEADERS + encodeField('x', 'a\x01')), '1 of its 5 header fields'],
      [encodeFrame(HEADERS, 5, 1, PSEUDO_HEADERS + encodeField('x y', 'a')), '1 of its 5 header fields'],
      [
        encodeFrame(HEADERS, 4, 1, PSEUDO_HEADERS) + encodeFrame(HEADERS, 5, 1, encodeField('x', 'a\n')),
        '1 of its 1 trailer fields',
      ],
    ]) {
      const route = server.route('/it', 'ok', { optional: true });
      await (await connectRawClient(server)).write(CONNECTION_START + frames);
      const { response } = await server.nextExchange();
      assert.deepEqual([response.status, route.requests.length], [400, 0]);
      assert.throws(server.verify, RegExp(expectedMessage));
      server.reset();
    }
  },
);

testInBothModes(
  'fields are counted correctly with padding, priority, CONTINUATION frames and the HPACK dynamic table',
  { http2: true },
  async (server) => {
    server.route('/it', 'ok');
    for (const [value, expectedStatus] of [
      ['valid', 200],
      ['\x01', 400],
    ]) {
      // The block starts with an HPACK dynamic table size update.
      const block = `\x3f\xe1\x1f${PSEUDO_HEADERS}${encodeField('x', value)}`;
      const paddedFragment = `\x02\x80\0\0\0\x80${block.slice(0, 8)}\0\0`;
      const client = await connectRawClient(server);
      for (const byte of CONNECTION_START +
        encodeFrame(HEADERS, 0x29, 1, paddedFragment) +
        encodeFrame(CONTINUATION, 4, 1, block.slice(8)))
        await client.write(byte);
      assert.equal((await server.nextExchange()).response.status, expectedStatus);
    }
    const client = createClient(server, 'h2c');
    const headers = { long: 'x'.repeat(40_000), empty: '', cookie: ['a=1', 'b=2'], priority: 'u=1' };
    // The second request uses the dynamic table.
    for (let index = 0; index < 2; index++)
      assert.equal((await client.request('/it', { headers })).body, 'ok');
    client.close();
  },
);
