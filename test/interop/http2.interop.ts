import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { testInBothModes } from '../support/modes.ts';

const SERVER_OPTIONS = { http2: true, https: true };

async function runProgram(server, program, ...args) {
  return (await promisify(execFile)(program, args, { env: { ...process.env, ...server.tls.env } })).stdout;
}

testInBothModes('curl can use each protocol on one port', SERVER_OPTIONS, async (server) => {
  for (const [flag, scheme, version] of [
    ['--http1.1', 'http', '1.1'],
    ['--http2', 'http', '1.1'],
    ['--http2-prior-knowledge', 'http', '2'],
    ['--http1.1', 'https', '1.1'],
    ['--http2', 'https', '2'],
  ]) {
    const args = ['-sS', flag, '-d', 'hi', '-w', ' %{http_version}', server.url('/echo/body', { scheme })];
    assert.equal(await runProgram(server, 'curl', ...args), `hi ${version}`);
  }
});

testInBothModes('curl reports a reset stream with its code', SERVER_OPTIONS, async (server) => {
  server.route('/it', { body: 'abcdef', fault: { at: 'body', effect: 'reset-stream', code: 11 } });
  await assert.rejects(runProgram(server, 'curl', '-sS', '--http2', server.url('/it')), { code: 92 });
});

testInBothModes(
  'nghttp receives 103 Early Hints, trailers, RST_STREAM and GOAWAY',
  SERVER_OPTIONS,
  async (server) => {
    const captureFrames = (reply) => {
      server.route('/it', { body: 'abcdef', ...reply });
      return runProgram(server, 'nghttp', '-v', server.url('/it', { scheme: 'http' }));
    };
    assert.match(
      await captureFrames({ informational: 103, trailers: { 'x-sum': '1' } }),
      /:status: 103.*:status: 200.*abcdef.*x-sum: 1/s,
    );
    assert.match(
      await captureFrames({ fault: { at: 'body', effect: 'reset-stream', code: 8 } }),
      /recv RST_STREAM.*\n.*CANCEL/,
    );
    assert.match(
      await captureFrames({ fault: { at: 'head', effect: 'goaway', code: 11 } }),
      /recv GOAWAY.*\n.*ENHANCE_YOUR_CALM/,
    );
  },
);

testInBothModes(
  'h2load receives every response on many concurrent streams',
  SERVER_OPTIONS,
  async (server) => {
    const report = await runProgram(
      server,
      'h2load',
      '-n',
      '2000',
      '-c',
      '4',
      '-m',
      '50',
      server.url('/repeat/20000/x', { scheme: 'http' }),
    );
    assert.match(report, /2000 succeeded, 0 failed/);
    assert.deepEqual(
      server.exchanges.map(({ outcome }) => outcome),
      Array(2000).fill('completed'),
    );
  },
);
