// A client's pool must have observed the close of its idle connection before the method that closes it resolves.
import assert from 'node:assert/strict';
import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { serve } from 'http-sparring';
import { testEachMode } from '../support/modes.ts';
import { OWN_PORT } from '../support/ports.ts';

const DISCONNECT_METHODS = {
  'close()': async (server, options) => {
    await server.close();
    return serve({ ...options, port: server.port });
  },
  'dropConnections()': (server) => server.dropConnections().then(() => server),
  'goOffline()': async (server) => {
    await server.goOffline();
    await server.goOnline();
    return server;
  },
};

for (const [name, disconnect] of Object.entries(DISCONNECT_METHODS)) {
  for (const secure of [false, true]) {
    testEachMode(
      `after ${name}, a keep-alive agent uses a new connection (${secure ? 'https' : 'http'})`,
      async (forked) => {
        const options = { ...OWN_PORT, forked, https: secure };
        let server = await serve(options);
        const client = secure ? https : http;
        const agent = new client.Agent({ keepAlive: true, ca: secure ? server.tls.ca : undefined });
        try {
          for (let round = 0; round < 8; round++) {
            const response = await new Promise((resolve, reject) =>
              client.get(server.url('/repeat/1/x'), { agent }, resolve).on('error', reject),
            );
            assert.equal(await text(response), 'x');
            server = await disconnect(server, options);
          }
        } finally {
          agent.destroy();
          await server.close();
        }
      },
    );
  }
}
