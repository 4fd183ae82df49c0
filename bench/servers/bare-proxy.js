// A minimal proxy: it pipes in both directions, and keeps its backend connections alive.
import { once } from 'node:events';
import { Agent, createServer, request } from 'node:http';

export async function startServer({ backend: port }) {
  const agent = new Agent({ keepAlive: true });
  const server = createServer((req, res) => {
    const options = {
      host: '127.0.0.1',
      port,
      agent,
      method: req.method,
      path: req.url,
      headers: req.headers,
    };
    req.pipe(
      request(options, (backendResponse) =>
        backendResponse.pipe(res.writeHead(backendResponse.statusCode, backendResponse.headers)),
      ),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { port: server.address().port };
}
