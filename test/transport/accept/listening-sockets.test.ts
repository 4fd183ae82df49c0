import assert from 'node:assert/strict';
import { existsSync, readFileSync } from 'node:fs';
import { test } from 'node:test';
import { runScript } from '../../support/child.ts';
import { testEachMode } from '../../support/modes.ts';

const SYSCTL_PATH = '/proc/sys/net/ipv4/ip_unprivileged_port_start';
const firstUnprivilegedPort = existsSync(SYSCTL_PATH) ? Number(readFileSync(SYSCTL_PATH, 'utf8')) : 0;

test(
  'a port range skips ports that fail with EACCES',
  { skip: firstUnprivilegedPort < 4 && 'there are no privileged ports' },
  async () => {
    const { stdout } = await runScript(`
    if (process.getuid() === 0) process.setuid(65534);
    const deniedPort = ${firstUnprivilegedPort - 2};
    const getServeError = (port) => serve({ port }).catch(({ code, message }) => ({ code, message }));
    const server = await serve({ port: [deniedPort, 65535] });
    const errors = [
      await getServeError([deniedPort, deniedPort + 1]),
      await getServeError([deniedPort, server.port]),
      await getServeError(deniedPort),
    ];
    console.log(JSON.stringify([server.port, ...errors]));
    await server.close();`);
    const [port, allDenied, someDenied, singleDenied] = JSON.parse(stdout);
    assert.ok(port >= firstUnprivilegedPort);
    assert.deepEqual(
      [allDenied.code, someDenied.code, singleDenied.code],
      ['EACCES', 'EADDRINUSE', 'EACCES'],
    );
    assert.match(
      allDenied.message,
      /^EACCES: no port from \d+ to \d+ .* denied access to them.*permission denied/,
    );
    assert.match(someDenied.message, /denied access to some of them.*EACCES/);
  },
);

testEachMode('serve() rejects under --permission without --allow-net', async (forked) => {
  const { stdout } = await runScript(
    `await serve({ forked: ${forked} }).catch(({ code, message }) => console.log(code, message));`,
    ['--permission', '--allow-fs-read=*', '--allow-worker'],
  );
  assert.match(stdout, /^ERR_ACCESS_DENIED .* needs --allow-net\.\n$/);
});
