import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { CLI, spawnCommand } from '../cli/command.ts';
import { createTempDirectory } from '../support/directories.ts';

const execFileAsync = promisify(execFile);

for (const [name, createFlags] of Object.entries({
  HTTP: () => [],
  HTTPS: () => ['--https'],
  IPv6: () => ['--address', '::1'],
  'a Unix socket': (t) => ['--socket-path', join(createTempDirectory(t), "it's a socket")],
})) {
  test(`the first curl example that serve prints works: ${name}`, async (t) => {
    const [line] = await spawnCommand(t, createFlags(t)).waitForText(/curl .*\n/);
    const { stdout } = await execFileAsync('sh', ['-c', line], { env: { PATH: process.env.PATH } });
    assert.match(stdout, /^GET \/echo\/head HTTP\/1\.1\r\n/);
  });
}

const PYTHON_SCRIPT = `import os, urllib.request as u; print(u.urlopen(os.environ['SPARRING_URL'] + 'repeat/2/x').read().decode())`;

for (const command of [
  ['sh', '-c', 'curl -sS "${SPARRING_URL}repeat/2/x"'],
  ['/usr/bin/python3', '-c', PYTHON_SCRIPT],
]) {
  test(`${command[0]} trusts the certificate of run --https`, async (t) => {
    const { code, stdout, stderr } = await spawnCommand(t, ['run', '--https', '--', ...command]).exited;
    assert.deepEqual([code, stdout.trim()], [0, 'xx'], stderr);
  });
}

const PTY_SCRIPT = `
import os, pty, sys
pid, terminal = pty.fork()
if pid == 0:
    os.execv(sys.argv[1], sys.argv[1:])
output = b''
while b'Try:' not in output:
    output += os.read(terminal, 4096)
os.close(terminal)
print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), output.decode())
`;

test('on a terminal, serve uses colours, and exits with 0 when the terminal closes', async () => {
  const env = { TERM: 'xterm-256color' };
  const { stdout } = await execFileAsync('/usr/bin/python3', ['-c', PTY_SCRIPT, process.execPath, CLI], {
    env,
  });
  assert.ok(stdout.startsWith('0 Listening on \x1b[1mhttp://'), stdout);
});
