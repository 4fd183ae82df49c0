// test/interop/chromium.interop.ts checks the effect on a real page.
import assert from 'node:assert/strict';
import { testInBothModes } from '../../support/modes.ts';
import { sendRawRequest } from '../../support/raw-client.ts';

const USER_AGENT = 'Mozilla/5.0 AppleWebKit/537.36 Chrome/150.0.0.0 Safari/537.36';

testInBothModes('only a browser receives an invalid head instead of a TCP reset', async (server) => {
  server.route('/it', 'ok');
  for (const [headers, expectedEnding] of [
    [{ 'Sec-Fetch-Site': 'same-origin', 'Sec-Fetch-Mode': 'cors' }, 'FIN'],
    [{ 'User-Agent': USER_AGENT }, 'FIN'],
    [{ 'User-Agent': USER_AGENT, 'Sec-Fetch-Mode': 'cors' }, 'ECONNRESET'],
    [{ 'User-Agent': 'Mozilla/5.0 (linux) AppleWebKit/537.36 jsdom/27.0.0' }, 'ECONNRESET'],
  ]) {
    for (const name of ['lost-request', 'lost-reply']) {
      server.disturb('/it', name);
      const { text, ending } = await sendRawRequest(server, '/it', { headers });
      assert.deepEqual([headers, ending, text !== ''], [headers, expectedEnding, expectedEnding === 'FIN']);
      assert.equal((await server.nextExchange()).outcome, 'fault');
    }
  }
});
