// The request that most measures send.
export const PATH = '/repeat/5/PADDING';
export const BODY = 'PADDING'.repeat(5);

/**
 * Sends the request and checks the response. Uses a new connection unless `agent` is set, and verifies the certificate.
 */
export async function sendSmallRequest({ address = '127.0.0.1', port, ca }, https, agent = false) {
  const { get } = process.getBuiltinModule(https ? 'node:https' : 'node:http');
  const options = { host: address, port, path: PATH, agent, ca, servername: 'localhost' };
  const response = await new Promise((resolve, reject) => get(options, resolve).on('error', reject));
  let text = '';
  await new Promise((resolve, reject) => {
    response.on('data', (chunk) => (text += chunk));
    response.on('end', resolve).on('error', reject);
  });
  if (response.statusCode !== 200 || text !== BODY)
    throw new Error(`Unexpected response with status ${response.statusCode}: ${text}`);
}

/** Simulates a test: sends five sequential fetches, and checks each response. */
export async function sendFiveFetches({ address = '127.0.0.1', port, origin = `http://${address}:${port}` }) {
  for (let count = 0; count < 5; count++) {
    const response = await fetch(origin + PATH);
    const text = await response.text();
    if (response.status !== 200 || text !== BODY)
      throw new Error(`Unexpected response with status ${response.status}: ${text}`);
  }
}
