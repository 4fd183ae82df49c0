import assert from 'node:assert/strict';
import { once } from 'node:events';
import net from 'node:net';
import { test } from 'node:test';
import { useSharedReadBuffer, copyIfShared } from '../../../src/transport/connection/shared-read-buffer.ts';

test('an accepted socket reads into the shared buffer, but chunks that are buffered during a pause are copies', async (t) => {
  const listener = net.createServer((socket) => useSharedReadBuffer(socket, false)).listen(0, '127.0.0.1');
  t.after(() => listener.close());
  await once(listener, 'listening');
  const client = net.connect(listener.address().port, '127.0.0.1');
  t.after(() => client.destroy());
  const [socket] = await once(listener, 'connection');

  client.write('one');
  const [sharedChunk] = await once(socket, 'data');
  const copiedChunk = copyIfShared(sharedChunk);
  client.write('two');
  await once(socket, 'data');
  assert.deepEqual([String(sharedChunk), String(copiedChunk)], ['two', 'one']);

  client.end('six');
  const [bufferedChunk] = await socket.toArray();
  assert.equal(String(bufferedChunk), 'six');
  assert.equal(copyIfShared(bufferedChunk), bufferedChunk);
});
