// The built-in routes at their documented limits, and with the largest heads.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { runScript } from '../../support/child.ts';
import { FULL_MATRIX } from '../../support/matrix.ts';
import { sendRawRequest } from '../../support/raw-client.ts';

const BYTES_PER_MIB = 1024 * 1024;

test('a parameter is accepted at its limit, and gets a 400 at the limit plus one', () =>
  withServer({ httpbin: true }, async (server) => {
    for (const [prefix, limit] of [
      ['/repeat/', Number.MAX_SAFE_INTEGER],
      ['/chunks?size=', 64 * BYTES_PER_MIB],
      ['/cookie/', 10_000],
      ['/stream-bytes/1?chunk_size=', 64 * BYTES_PER_MIB],
      ['/range/1?chunk_size=', 64 * BYTES_PER_MIB],
    ] as const) {
      assert.equal(
        (await sendRawRequest(server, `${prefix}${limit}`, { method: 'HEAD' })).status,
        200,
        prefix,
      );
      const { status, body } = await sendRawRequest(server, `${prefix}${limit + 1}`);
      assert.equal(status, 400, prefix);
      assert.match(body, new RegExp(`to ${limit}, but`));
    }
  }));

test(
  'each route answers its largest request under a 512 MB heap',
  { skip: !FULL_MATRIX && 'needs FULL_MATRIX=1' },
  async () => {
    const script = String.raw`
      import net from 'node:net';
      const server = await serve({ httpbin: true });
      const repeatToFillHead = (unit) => unit.repeat(250_000 / unit.length);
      const joinUniqueNames = (format) => Array.from({ length: 25_000 }, (_, index) => format(index.toString(36))).join('');
      const query = '?' + joinUniqueNames((name) => name + '=1&');
      const maxInteger = Number.MAX_SAFE_INTEGER;
      const requests = [
        ...['/repeat/' + maxInteger + '/' + repeatToFillHead('x'), '/chunks?every=0&size=67108864&count=' + maxInteger, '/sse?every=0&count=' + maxInteger].map((target) => [200, target]),
        ...['bytes', 'stream', 'stream-bytes', 'range'].map((name) => [200, '/' + name + '/' + maxInteger + query]),
        ...['/page', '/get', '/anything', '/response-headers', '/gzip', '/cache', '/echo'].flatMap((path) => [
          [200, path + query],
          [200, path + '?' + repeatToFillHead('a&')],
          [200, path, joinUniqueNames((name) => 'h' + name + ':\r\n')],
        ]),
        [200, '/cookie/8192/a=' + 'x'.repeat(8190)],
        [400, '/cookie/8193/a=' + 'x'.repeat(8190)],
        [200, '/cookie/178/' + repeatToFillHead('%n')],
        [400, '/cookie/179/' + repeatToFillHead('%n')],
        [200, '/cookie/1/' + repeatToFillHead('%date(')],
        [200, '/links/' + maxInteger + '/0'],
        [200, '/drip?duration=0&numbytes=' + maxInteger],
        [200, '/bytes/1?seed=' + repeatToFillHead('9')],
        [200, '/cache/' + repeatToFillHead('9')],
        [200, '/status/' + repeatToFillHead('200,') + '200'],
        [200, '/base64/' + repeatToFillHead('YWFh')],
        [200, '/download/' + repeatToFillHead('%C3%A9')],
        [200, '/cookies', 'Cookie: ' + joinUniqueNames((name) => name + '=1;') + '\r\n'],
        [200, '/etag/a', 'If-None-Match: ' + repeatToFillHead('"') + '\r\n'],
        [401, '/digest-auth/auth/a/b', 'Authorization: Digest ' + repeatToFillHead(', a=\\"') + '\r\n'],
        [401, '/basic_auth/a/' + repeatToFillHead('%41')],
        [302, '/cookies/set' + query],
        [302, '/cookies/delete' + query],
        [302, '/redirect' + repeatToFillHead('/redirect')],
        [404, repeatToFillHead('/')  + 'x'],
        [404, '/x?' + repeatToFillHead('pw=a&')],
      ];
      for (const [expectedStatus, target, headers = ''] of requests) {
        const socket = net.connect(server.port, server.address);
        socket.write('GET ' + target + ' HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n' + headers + '\r\n');
        let [status, byteCount] = [0, 0];
        for await (const chunk of socket) {
          status ||= Number(chunk.toString('latin1', 9, 12));
          if ((byteCount += chunk.length) > 256 * 1024) break;
        }
        if (status !== expectedStatus) console.log(target.slice(0, 40), status);
      }
      await server.close();`;
    const { stdout } = await runScript(script, ['--max-old-space-size=512']);
    assert.equal(stdout, '');
  },
);
