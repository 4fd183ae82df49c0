// Routes are indexed by a field of their query, which must not change the order in which they are tried.
import assert from 'node:assert/strict';
import { testInBothModes } from '../../support/modes.ts';
import { sendRawRequest } from '../../support/raw-client.ts';

testInBothModes('the newest matching route answers, whichever query fields it names', async (server) => {
  const patterns = ['/items', '/items?page=1', '/*?sort=name', '/items?limit=10&page=1', '/items?page=1'];
  const routes = patterns.map((pattern, index) => server.route(pattern, String(index)));
  for (const [index, route] of [...routes.entries()].reverse()) {
    assert.equal(
      (await sendRawRequest(server, '/items?sort=name&page=2&page=1&limit=10')).body,
      String(index),
    );
    route.remove();
  }
});

testInBothModes(
  'a route that declines a request is called once, even if its query field is repeated',
  async (server) => {
    server.route('/items', (_request, { state }) => ({ json: state.callCount }));
    server.route(
      '/items?page=1',
      (_request, { state }) => void (state.callCount = (state.callCount ?? 0) + 1),
    );
    assert.equal((await sendRawRequest(server, '/items?page=1&page=1')).body, '1');
  },
);
