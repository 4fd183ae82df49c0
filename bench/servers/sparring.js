import { serve } from '../../dist/index.mjs';
import { BODY, PATH } from '../clients/small-request.js';

/** Imported only once, because the `bare` and mock subjects also import their modules only once. */
let fixedHost;

/** Uses default options, so the journal is enabled. A fixed route answers, unless `answer` is 'route' or 'listener'. */
export async function startServer({ address, https, http2, forked, answer, capture, backend, state }) {
  const listener = answer === 'listener' ? (await import('./minimal-listener.cjs')).handleRequest : undefined;
  const { HOST, ORIGIN } = capture ? (fixedHost ??= await import('./fixed-host.js')) : {};
  const forward = backend && `http://127.0.0.1:${backend}`;
  const server = await serve({ address, https, http2, forked, listener, forward, capture: HOST, state });
  if (answer === 'route') server.route(`GET ${PATH}`, { body: BODY });
  const ca = https ? server.tls.ca : undefined;
  return { address, port: server.port, origin: ORIGIN, ca, close: () => server.close(), server };
}
