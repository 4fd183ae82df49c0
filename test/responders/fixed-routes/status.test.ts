import assert from 'node:assert/strict';
import { testInBothModes } from '../../support/modes.ts';
import { sendRawRequest } from '../../support/raw-client.ts';

testInBothModes('/status sends the header that its status requires', async (server) => {
  for (const [code, line] of [
    [206, 'Content-Range: bytes 0-19/20'],
    [401, 'WWW-Authenticate: Bearer realm="http-sparring"'],
    [405, 'Allow: '],
    [407, 'Proxy-Authenticate: Bearer realm="http-sparring"'],
    [426, 'Upgrade: HTTP/2.0'],
  ]) {
    const { head } = await sendRawRequest(server, `/status/${code}`);
    assert.ok(head.includes(`\r\n${line}\r\n`), head);
  }
  assert.equal((await sendRawRequest(server, '/status/206')).body.length, 20);
});
