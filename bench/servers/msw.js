import { http, HttpResponse } from 'msw';
import { setupServer } from 'msw/node';
import { BODY, PATH } from '../clients/small-request.js';
import { ORIGIN } from './fixed-host.js';

// As the msw documentation recommends: one server for all tests, and new handlers for each test.
const server = setupServer();
server.listen({ onUnhandledFrame: 'error' });

export function startServer() {
  server.use(http.get(ORIGIN + PATH, () => HttpResponse.text(BODY)));
  return { origin: ORIGIN, close: () => server.resetHandlers() };
}
