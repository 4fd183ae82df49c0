import assert from 'node:assert/strict';
import { testInBothModes } from '../../support/modes.ts';
import { sendRawRequest } from '../../support/raw-client.ts';

testInBothModes(
  'an expectation distinguishes a reserved character from its percent-encoding',
  async (server) => {
    for (const [pattern, target, isMatch] of [
      ['/a%2Bb%40c%3Bd', '/a%2Bb%40c%3Bd', true],
      ['/a%2Bb%40c%3Bd', '/%61%2bb%40c%3bd', true],
      ['/a%2Bb%40c%3Bd', '/a+b@c;d', false],
      ['/a%2Bb%40c%3Bd', '/a%2Bb%40c;d', false],
      ['/jobs/1:cancel', '/jobs/1%3Acancel', false],
      ['/a%7Eb/ä ö', '/a~b/%c3%a4%20%C3%B6', true],
      ['/100%25', '/100%', false],
      ['/a%252B', '/a%252%42', true],
      ['/:id/a%2Cb', '/x,%2C/a%2Cb', true],
      ['/:id/a%2Cb', '/x/a,b', false],
      ['/a%2Fb*', '/a%2fb+%2B', true],
      ['/a%2Fb*', '/a/b', false],
      // A bare bracket or percent sign is invalid in a path.
      ['/a[1]/100%', '/a%5B1%5D/100%25', true],
      // A pattern cannot contain these characters unencoded, because they mean a parameter and a wildcard.
      ['/%3Aid/%2A', '/:id/*', true],
    ] as const) {
      const expectation = server.expect(pattern, { status: 202 });
      const { status } = await sendRawRequest(server, target);
      assert.deepEqual([pattern, target, status], [pattern, target, isMatch ? 202 : 404]);
      expectation.remove();
    }
  },
);

testInBothModes('an unmet expectation reports both encodings, and a route accepts either', async (server) => {
  server.expect({ path: '/users/a%2Bb' }, 'ok');
  await sendRawRequest(server, '/users/a+b');
  assert.throws(
    () => server.reset(),
    /path: expected "\/users\/a%2Bb", received "\/users\/a\+b" \(a reserved character is not the same as its percent-encoding\)/,
  );
  server.route('/users/a%2Bb', 'ok');
  assert.equal((await sendRawRequest(server, '/users/a+b')).body, 'ok');
});
