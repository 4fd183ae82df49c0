import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import { testInBothModes } from '../../support/modes.ts';
import { createTempDirectory, fetchPath } from '../../support/directories.ts';

testInBothModes("control characters in a file's path are escaped in the error", async (server, t) => {
  server.route('/', { file: `${createTempDirectory(t)}/a\x1b[2J\nb` });
  assert.equal((await fetchPath(server, '/')).status, 500);
  const [error] = server.takeErrors();
  assert.ok(error.message.includes('a\\x1b[2J\\x0ab'), error.message);
  assert.equal(inspect(error).includes('\x1b'), false);
});
