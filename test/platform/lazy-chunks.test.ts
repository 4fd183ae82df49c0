import assert from 'node:assert/strict';
import { test } from 'node:test';
import { runScript } from '../support/child.ts';

test('a default server loads no lazy chunk, and a listener reply loads only listener.js', async () => {
  const { stdout } = await runScript(`
    import { createRequire } from 'node:module';
    import { basename } from 'node:path';
    const { cache } = createRequire(import.meta.url);
    const server = await serve();
    for (const reply of [{ json: 1 }, { listener: (req, res) => res.end() }]) {
      server.route('/a', reply);
      await fetch(server.url('/a'));
      console.log(Object.keys(cache).map((path) => basename(path)).filter((name) => name.endsWith('.js')).join());
    }
    await server.close();`);
  assert.equal(stdout, 'index.js\nindex.js,listener.js\n');
});
