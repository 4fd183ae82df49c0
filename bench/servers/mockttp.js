import { generateCACertificate, getLocal } from 'mockttp';
import './loopback.js';

let generatedAuthority;

/** Unless `authority` is set, generates one CA per process, as http-sparring does. */
export async function startServer({ https, authority, searchPorts }) {
  const ca = https ? (authority ?? (generatedAuthority ??= await generateCACertificate())) : undefined;
  const server = getLocal({ https: ca });
  // By default mockttp searches from port 8000, and probes again each port that it used in the last 15 to 30 s.
  // A loop of starts would measure mostly that search.
  await server.start(searchPorts ? undefined : 0);
  // With explicit headers, mockttp would drop its default headers, and so disable keep-alive.
  await server.forGet('/repeat/5/PADDING').thenReply(200, 'PADDING'.repeat(5));
  return { port: server.port, ca: ca?.cert, close: () => server.stop() };
}
