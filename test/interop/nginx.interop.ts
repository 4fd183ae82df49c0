// Compares requests that are forwarded to nginx with the same requests sent to it directly.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import net from 'node:net';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { withServer } from 'http-sparring';
import { sendRequest, assertForwardMatchesDirect } from '../engine/forward/compare.ts';
import { writeFiles, createTempDirectory } from '../support/directories.ts';
import { MODES } from '../support/modes.ts';
import { OWN_PORT } from '../support/ports.ts';

const TEXT = 'A line of text.\n'.repeat(200_000);

/** nginx proxies `/seen/` to `recorder`, which records what nginx received. The access log covers the other paths. */
const createNginxConfig = (root, port, recorder) => `
  daemon off; master_process off; pid ${root}/pid; error_log stderr error;
  events {}
  http {
    ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${root}/${name};`).join(' ')}
    log_format seen '$request|$http_host|$http_range|$http_accept_encoding|$http_x_first|$content_length';
    access_log ${root}/log seen;
    client_max_body_size 10m; keepalive_requests 3; gzip on; gzip_types text/plain;
    server {
      listen 127.0.0.1:${port}; root ${root}/site; default_type text/plain;
      location /trailer { add_trailer X-Sum abc; return 200 "hello"; }
      location /drop { return 444; }
      location /small { client_max_body_size 1; return 200; }
      location /seen/ { proxy_pass ${recorder.origin}; proxy_set_header Host $http_host; }
    }
  }`;

async function startNginx(t, recorder) {
  const root = createTempDirectory(t, { 'site/text.txt': TEXT, 'site/directory/': '' });
  const port = await withServer(OWN_PORT, (server) => server.port);
  writeFiles(root, { 'nginx.conf': createNginxConfig(root, port, recorder) });
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
  const child = spawn('nginx', ['-p', root, '-e', 'stderr', '-c', 'nginx.conf'], { env, stdio: 'ignore' });
  t.after(() => child.kill() && once(child, 'exit'));
  await once(child, 'spawn');
  // nginx does not signal that it is listening, so poll its port.
  for (; ; await sleep(20)) {
    assert.equal(child.exitCode, null, 'nginx has exited.');
    const socket = net.connect(port, '127.0.0.1');
    if (
      await once(socket, 'connect').then(
        () => socket.destroy(),
        () => false,
      )
    )
      return { port, root };
  }
}

for (const { mode, forked } of MODES) {
  test(`nginx and its client receive the same data with and without forward [${mode}]`, (t) =>
    withServer({ fallback: 'recorded' }, async (recorder) => {
      const { port, root } = await startNginx(t, recorder);
      await withServer({ forked, forward: `http://127.0.0.1:${port}` }, async (server) => {
        let requestCount = 0;
        const getLastReceivedRequest = async () => {
          requestCount++;
          const readLogLines = () => readFileSync(`${root}/log`, 'latin1').split('\n');
          // A request is logged after its response.
          while (readLogLines().length <= requestCount) await sleep(5);
          const { head, body } = recorder.requests.at(-1) ?? {};
          return { logged: readLogLines()[requestCount - 1], head, body };
        };
        const assertSameAsDirect = (request) =>
          assertForwardMatchesDirect(server, port, request, getLastReceivedRequest);

        const fullResponse = await assertSameAsDirect({ path: '/text.txt' });
        assert.equal(fullResponse.body, TEXT);
        await assertSameAsDirect({ path: '/text.txt', method: 'HEAD' });
        const gzipResponse = await assertSameAsDirect({
          path: '/text.txt',
          headers: ['Accept-Encoding', 'gzip'],
        });
        assert.ok(gzipResponse.headers.includes('Content-Encoding: gzip'));
        assert.equal(
          (await assertSameAsDirect({ path: '/text.txt', headers: ['Range', 'bytes=2-5'] })).body,
          'line',
        );
        const etag = fullResponse.headers.find((line) => line.startsWith('ETag')).slice(6);
        assert.equal(
          (await assertSameAsDirect({ path: '/text.txt', headers: ['If-None-Match', etag] })).status,
          304,
        );
        assert.equal((await assertSameAsDirect({ path: '/%zz' })).status, 400);
        assert.deepEqual((await assertSameAsDirect({ path: '/trailer' })).trailers, ['X-Sum', 'abc']);
        assert.equal(
          (await assertSameAsDirect({ path: '/small', method: 'PUT', body: 'too much' })).status,
          413,
        );
        for (const body of [TEXT, [TEXT, 'more']]) {
          const headers = ['b', '1', 'A', '2', 'B', '3', 'Expect', '100-continue'];
          assert.deepEqual(
            (await assertSameAsDirect({ path: '/seen/a?b', method: 'POST', headers, body })).informational,
            [[100, []]],
          );
        }
        for (const targetPort of [port, server.port])
          await assert.rejects(sendRequest(targetPort, { path: '/drop' }), { code: 'ECONNRESET' });

        // nginx combines the client's host name with its own port.
        const redirect = await sendRequest(server.port, { path: '/directory?a=%20' });
        assert.ok(
          redirect.headers.includes('Location: http://shop.test/directory/?a=%20'),
          redirect.headers.join(),
        );

        // nginx closes each connection after three requests.
        for (let remaining = 10; remaining > 0; remaining--)
          assert.equal(await (await fetch(server.url('/trailer'))).text(), 'hello');
      });
    }));
}
