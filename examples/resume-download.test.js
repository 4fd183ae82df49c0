// Truncate a download at a known offset, and check that the client resumes from that offset.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { get } from 'node:http';
import { join } from 'node:path';
import { test } from 'node:test';
import { serve } from 'http-sparring';

/** The client under test. */
async function downloadWithResume(url) {
  let received = Buffer.alloc(0);
  let headers = {};
  for (let attempt = 0; attempt < 3; attempt++) {
    const response = await new Promise((resolve, reject) =>
      get(url, { headers }, resolve).on('error', reject),
    );
    if (response.statusCode !== 206) received = Buffer.alloc(0);
    response.on('data', (chunk) => (received = Buffer.concat([received, chunk])));
    await new Promise((resolve) => response.on('close', resolve));
    if (response.complete) return received;
    headers = { range: `bytes=${received.length}-`, 'if-range': response.headers.etag };
  }
  throw new Error(`The download of ${url} is incomplete after 3 attempts.`);
}

test('a download that is truncated at byte 100,000 is resumed', async (t) => {
  const server = await serve({ directory: true });
  t.after(() => server.close());
  const content = randomBytes(300_000);
  const file = join(server.directory, 'update.bin');
  await writeFile(file, content);
  server.route('/update.bin', { file, fault: { at: 'body', bytes: 100_000, effect: 'close' } }, { times: 1 });

  assert.ok(content.equals(await downloadWithResume(server.url('/update.bin'))));
  assert.deepEqual(
    server.requests.map(({ headers }) => headers.range),
    [undefined, 'bytes=100000-'],
  );
});
