import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { testInBothModes } from '../support/modes.ts';

testInBothModes('the bzip2 program decompresses /large/bzip/16M to 16 MiB', async (server) => {
  const response = await fetch(server.url('/large/bzip/16M'));
  assert.equal(response.headers.get('content-encoding'), 'bzip2');
  const input = Buffer.from(await response.arrayBuffer());
  const decompressed = execFileSync('bzip2', ['--decompress'], { input, maxBuffer: 32 * 1024 * 1024 });
  assert.ok(decompressed.equals(Buffer.alloc(16 * 1024 * 1024, 'x')));
});
