import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { createTempDirectory } from '../support/directories.ts';
import { runScript } from '../support/child.ts';
import { testEachMode } from '../support/modes.ts';
import { skipOnWindows } from '../support/platform.ts';

const REQUEST_AND_CLOSE_SCRIPT = `
  const { get } = await import('node:http');
  for (const path of ['/status/201', '/fault/body/reset']) {
    const response = await new Promise((resolve) => get(server.url(path), resolve).on('error', () => {}));
    console.log(response.statusCode, await response.toArray().then(() => 'complete', () => 'truncated'));
  }
  await server.dropConnections();
  await server.close();
  console.log('closed');`;
const EXPECTED_OUTPUT = '201 complete\n200 truncated\nclosed\n';

testEachMode(
  'the server responds and closes while the thread pool is saturated',
  { skip: skipOnWindows('FIFOs') },
  async (forked, t) => {
    const fifo = JSON.stringify(join(createTempDirectory(t, {}), 'fifo'));
    const { stdout } = await runScript(`
    import { execFileSync } from 'node:child_process';
    import fs from 'node:fs';
    import 'node:http';
    const server = await serve({ maxconn: 2, forked: ${forked} });
    execFileSync('mkfifo', [${fifo}]);
    // Each holds a thread until the FIFO has a writer.
    for (let job = 0; job < 16; job++) fs.open(${fifo}, 'r', () => {});
    ${REQUEST_AND_CLOSE_SCRIPT}
    fs.openSync(${fifo}, 'w');`);
    assert.equal(stdout, EXPECTED_OUTPUT);
  },
);

test('the server closes in a process that has no permission to read its working directory', async () => {
  const readPermissionFlags = ['dist/*', 'node_modules/*', 'package.json'].map(
    (path) => `--allow-fs-read=${join(import.meta.dirname, '../..', path)}`,
  );
  const { stdout } = await runScript(
    `const server = await serve({ maxconn: 2 }); ${REQUEST_AND_CLOSE_SCRIPT}`,
    ['--permission', '--allow-net', ...readPermissionFlags],
  );
  assert.equal(stdout, EXPECTED_OUTPUT);
});

test('a client that disconnects frees its maxconn slot before the next connection is checked', async () => {
  const { stdout } = await runScript(`
    import { connect } from 'node:net';
    const server = await serve({ maxconn: 1 });
    for (let count = 0; count < 30; count++) {
      const socket = connect(server.port, server.address);
      socket.write('GET /delay/60 HTTP/1.1\\r\\nHost: localhost\\r\\n\\r\\n');
      await server.nextRequest();
      socket.destroy();
    }
    console.log(server.stats.connections);
    await server.close();`);
  assert.equal(stdout, '30\n');
});

test('a forked server responds over TLS while process.nextTick is fake, as under Sinon', async () => {
  const { stdout } = await runScript(`
    import { execFileSync } from 'node:child_process';
    const server = await serve({ https: true, forked: true });
    const { nextTick } = process;
    process.nextTick = () => {};
    const client = "fetch(process.argv[1]).then((response) => response.text()).then(console.log)";
    const env = { ...process.env, ...server.tls.env };
    const output = execFileSync(process.execPath, ['-e', client, server.url('/repeat/2/a')], { env });
    await server.close();
    process.nextTick = nextTick;
    process.stdout.write(output);`);
  assert.equal(stdout, 'aa\n');
});
