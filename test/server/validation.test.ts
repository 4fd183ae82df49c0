import assert from 'node:assert/strict';
import { test } from 'node:test';
import { serve, withServer } from 'http-sparring';
import { testInBothModes } from '../support/modes.ts';

test('serve() rejects an invalid option with its name, the constraint and the value', async () => {
  for (const [options, message] of [
    [{ maxConn: 1 }, /'maxConn'.*Did you mean maxconn\?/],
    [{ maxconn: 0 }, /^maxconn must be a whole number above 0, or Infinity, but was 0\.$/],
    [{ timeout: '5' }, /^timeout must be .*'5s'.* but was '5'/],
    [{ timeout: 0 }, /Infinity disables it/],
    [{ latency: -1 }, /^latency must/],
    [{ port: '80' }, /^port must .* but was '80'/],
    [{ port: [9, 8] }, /^port's last must/],
    [{ port: 1, socketPath: '/s' }, /socketPath cannot be combined with address or port/],
    [{ address: '' }, /^address must/],
    [{ strict: 1 }, /^strict must be true or false/],
    [{ fixedRoutes: 'no' }, /^fixedRoutes must be true or false/],
    [{ forked: 'yes' }, /^forked must be true or false/],
    [{ https: 'yes' }, /^https must/],
    [{ handler: { status: 200 } }, /use fallback/],
    [{ fallback: () => {} }, /use handler/],
    [{ fallback: { listener() {} } }, /Use route/],
    [{ limits: { header: 1 } }, /'header' in limits/],
    [{ history: 5 }, /^history must be an object/],
    [{ headers: { 'a b': '1' } }, /not a valid header name/],
    [{ log: 1 }, /^log must/],
    [{ signal: {} }, /^signal must be an AbortSignal/],
    [null, /the options must be an object/],
  ]) {
    await assert.rejects(serve(options), { message });
  }
  await assert.rejects(
    withServer(() => {}),
    /second argument/,
  );
});

testInBothModes('route() throws synchronously for an invalid reply', async (server) => {
  const circular = {};
  circular.self = circular;
  for (const [reply, message] of [
    [{ id: 1 }, /\{ json: … \}/],
    [{ Status: 200 }, /Did you mean status/],
    [{ statusCode: 200 }, /Did you mean status/],
    [{ json: Promise.resolve(1) }, /await it first/],
    [{ fault: 'reset' }, /a moment and an effect/],
    [{ body: 'a', json: 1 }, /has body and json/],
    [{ body: { a: 1 } }, /use json/],
    [{ body: [1] }, /text or bytes/],
    [{ json: circular }, /cannot be written as JSON/],
    [{ status: 101 }, /informational, websocket or upgrade/],
    [{ statusText: 'a\r\nb' }, /one line/],
    [{ headers: { a: 'b\r\nc: d' } }, /raw reply/],
    [{ headers: { a: '€' } }, /Latin-1/],
    [{ encoding: 'zip' }, /one of 'gzip'/],
    [{ throttle: { bytes: 0, every: 1 } }, /throttle\.bytes/],
    [{ raw: 'x', status: 200 }, /raw is the whole response/],
    [{ rewrite: 'x' }, /starts with a slash/],
    [{ sse: [{ data: 1, id: 'a\nb' }] }, /one line/],
    [{ fault: { at: 'body', effect: 'close', bytes: -1 } }, /fault\.bytes .* but was -1/],
    [{ uploadThrottle: { bytes: 0, every: 1 } }, /^uploadThrottle\.bytes .* but was 0/],
    [{ keepAlive: 'yes' }, /^keepAlive must be true or false/],
    [{ fault: { at: 'body', effect: 'pause' } }, /^fault\.delay must be the duration of the 'pause'/],
    [{ fault: { at: 'end', effect: 'pause', delay: 1 } }, /nothing is left to 'pause'/],
    [{ raw: 'x', fault: { at: 'body', effect: 'pause', delay: 1 } }, /send a sequence/],
    [{ sse: [{}] }, /one of data, event, id, retry, comment, but was \{\}/],
    [{ sse: [{ comment: 1 }] }, /comment must be a string, but was 1/],
    [{ fault: { at: 'head', effect: 'alert' } }, /failConnections/],
    [{ fault: { at: 'accept', effect: 'close' } }, /failConnections/],
    [{ fault: { at: 'body', effect: 'goaway' } }, /http2: true/],
    [[], /at least one answer/],
    [undefined, /An answer must be/],
  ]) {
    assert.throws(() => server.route('/it', reply), { message });
  }
  assert.equal((await fetch(server.url('/it'))).status, 404);
});

testInBothModes('server methods throw synchronously for invalid arguments', (server) => {
  for (const [call, message] of [
    [() => server.route({ path: '/a?b=1' }, 'x'), /query/],
    [() => server.route('/a/:id.json', 'x'), /whole segment/],
    [() => server.route('users', 'x'), /slash/],
    [() => server.route({ method: 'GE T', path: '/a' }, 'x'), /method/],
    [() => server.route('ftp://a.test/', 'x'), /a URL of http, https, ws or wss/],
    [() => server.route('/a/*/b', 'x'), /at its end only/],
    [() => server.route('/a', 'x', { times: 0 }), /^times must/],
    [() => server.route('/a', { listener() {} }, { early: false }), /unread/],
    [() => server.nextRequest({ timeout: '1s' }), /'timeout' in the pattern/],
    [() => server.nextExchange('/a', { early: true }), /'early'/],
    [() => server.intercept(5), /^pattern must/],
    [() => server.failConnections({ at: 'body', effect: 'close' }), /belongs to a reply/],
    [() => server.failConnections({ at: 'handshake', effect: 'close' }), /https: true/],
    [() => server.failConnections({ at: 'accept', effect: 'alert' }), /must be 'handshake' .* was 'accept'/],
    [() => server.failConnections({ at: 'handshake', effect: 'alert', code: 256 }), /0 to 255, but was 256/],
    [() => server.failConnections({ at: 'accept', effect: 'close', code: 40 }), /applies to 'alert'/],
    [() => server.failConnections({ at: 'accept', effect: 'pause' }), /duration of the 'pause'/],
    [() => server.route('/a', { uploadThrottle: { bytes: 1, every: 1 } }, { early: false }), /unread/],
    [() => server.tls, /https: true/],
    [() => server.directory, /directory option/],
  ]) {
    assert.throws(call, { message });
  }
});
