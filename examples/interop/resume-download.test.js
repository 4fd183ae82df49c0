// curl and wget resume a download that is truncated at byte 100,000.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { createHash, randomBytes } from 'node:crypto';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { serve } from 'http-sparring';

const runCommand = promisify(execFile);
const computeSha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');
const content = randomBytes(300_000);

async function serveTruncatedOnce(t) {
  const server = await serve({ directory: true });
  t.after(() => server.close());
  const file = join(server.directory, 'update.bin');
  await writeFile(file, content);
  server.route('/update.bin', { file, fault: { at: 'body', bytes: 100_000, effect: 'close' } }, { times: 1 });

  const downloadDirectory = await mkdtemp(join(tmpdir(), 'downloads-'));
  t.after(() => rm(downloadDirectory, { recursive: true }));
  return { server, url: server.url('/update.bin'), outputPath: join(downloadDirectory, 'update.bin') };
}

test('curl -C - resumes a truncated download', async (t) => {
  const { server, url, outputPath } = await serveTruncatedOnce(t);
  await assert.rejects(runCommand('curl', ['-sS', '-o', outputPath, url]), { code: 18 }); // "Partial file"
  await runCommand('curl', ['-sS', '-C', '-', '-o', outputPath, url]);

  assert.equal(computeSha256(await readFile(outputPath)), computeSha256(content));
  assert.equal(server.requests[1].headers.range, 'bytes=100000-');
});

test('wget resumes a truncated download automatically', async (t) => {
  const { server, url, outputPath } = await serveTruncatedOnce(t);
  await runCommand('wget', ['--tries=2', '--waitretry=0', '-O', outputPath, url]);

  assert.equal(computeSha256(await readFile(outputPath)), computeSha256(content));
  assert.equal(server.requests[1].headers.range, 'bytes=100000-');
});
