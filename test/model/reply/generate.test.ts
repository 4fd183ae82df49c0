// The built-in routes generate their bodies lazily, while sending them.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { runScript } from '../../support/child.ts';
import { testInBothModes } from '../../support/modes.ts';
import { sendRawRequest } from '../../support/raw-client.ts';

const BYTES_PER_MIB = 1024 * 1024;

// In-process only: a worker's Buffers cannot be counted from outside it.
test('a generated body is not buffered when the client does not read it', async () => {
  const script = `
    import net from 'node:net';
    for (const [path, count] of [
      ['/chunks?size=16000000', 60],
      ['/chunks?size=64000000&every=0', 2],
      ['/repeat/500000/x', 200],
      ['/drip?numbytes=500000', 200],
      ['/range/64000000?chunk_size=64000000', 2],
      ['/stream-bytes/64000000?chunk_size=64000000&seed=1', 2],
    ]) {
      const server = await serve({ httpbin: true });
      const socket = net.connect(server.port, server.address).on('error', () => {});
      socket.write(('GET ' + path + ' HTTP/1.1\\r\\nHost: localhost\\r\\n\\r\\n').repeat(count));
      for (let index = 0; index < count; index++) await server.nextRequest();
      await new Promise((resolve) => socket.once('readable', resolve));
      gc();
      const { arrayBuffers } = process.memoryUsage();
      if (arrayBuffers > ${24 * BYTES_PER_MIB}) console.log(path, arrayBuffers);
      socket.destroy();
      await server.close();
    }`;
  assert.equal((await runScript(script, ['--expose-gc'])).stdout, '');
});

testInBothModes(
  'a chunk above 1 MiB is split into smaller chunks with the same bytes',
  { httpbin: true },
  async (server) => {
    const size = BYTES_PER_MIB + 5;
    for (const path of [
      `/chunks?count=2&every=1ms&size=${size}`,
      `/stream-bytes/${2 * size}?chunk_size=${size}`,
    ]) {
      const { body } = await sendRawRequest(server, path);
      const chunkSizes = [];
      for (
        let offset = 0;
        offset < body.length;
        offset = body.indexOf('\n', offset) + chunkSizes.at(-1) + 3
      ) {
        chunkSizes.push(parseInt(body.slice(offset, offset + 8), 16));
      }
      assert.deepEqual(chunkSizes, [BYTES_PER_MIB, 5, BYTES_PER_MIB, 5, 0], path);
    }
    const fetchBytes = async (path) => Buffer.from(await (await fetch(server.url(path))).arrayBuffer());
    const seededBytes = await fetchBytes(`/stream-bytes/${2 * size}?seed=1&chunk_size=${size}`);
    assert.ok(seededBytes.equals(await fetchBytes(`/bytes/${2 * size}?seed=1`)));
    const letters = Buffer.alloc(2 * size, 'abcdefghijklmnopqrstuvwxyz');
    assert.ok(letters.equals(await fetchBytes(`/range/${2 * size}?chunk_size=${size}`)));
  },
);
