// Tests real clients against each fault, and checks the tables in docs/faults.md. With UPDATE_DOCS=1 it rewrites them.
// If a client's version differs from the documented one, it checks only whether the complete body arrives.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { describe, test } from 'node:test';
import { promisify } from 'node:util';
import { withServer } from 'http-sparring';
import { CURL_VERSION, NODE_VERSION } from './audit-clients.ts';
import { readTable, IS_UPDATING_DOCS, writeTable } from '../support/doc-table.ts';

const PAGE = 'faults.md';
const BODY = 'hello world';
const COMPLETE_BODY_CELL = 'the whole body';
const TIMEOUT_MS = 2000;

const formatSuccess = (body) => (body === BODY ? COMPLETE_BODY_CELL : `**no error**, ${body.length} bytes`);
const formatErrorCode = (error) =>
  `\`${error.name === 'TimeoutError' ? error.name : (error.cause?.code ?? error.code)}\``;

const CLIENTS = {
  async fetch(url, { upload }) {
    let phase = '';
    try {
      const postOptions = upload && { method: 'POST', body: upload };
      const response = await fetch(url, { ...postOptions, signal: AbortSignal.timeout(TIMEOUT_MS) });
      phase = 'body: ';
      return formatSuccess(await response.text());
    } catch (error) {
      return phase + formatErrorCode(error);
    }
  },

  'node:http': (url, { upload }) =>
    new Promise((resolve) => {
      let phase = '';
      const handleError = (error) =>
        resolve(
          `${phase}\`${error.code}\` ${error.code === 'ABORT_ERR' ? '' : formatErrorDetail(error)}`.trim(),
        );
      (url.startsWith('https:') ? https : http)
        .request(url, { method: upload ? 'POST' : 'GET', signal: AbortSignal.timeout(TIMEOUT_MS) })
        .on('response', (response) => {
          phase = 'body: ';
          text(response).then((body) => resolve(formatSuccess(body)), handleError);
        })
        .on('error', handleError)
        .end(upload);
    }),

  async 'node:http2'(url, { upload }) {
    const session = http2.connect(url).on('error', () => {});
    let phase = '';
    try {
      const stream = session.request(
        { ':method': upload ? 'POST' : 'GET' },
        { signal: AbortSignal.timeout(TIMEOUT_MS) },
      );
      if (upload) stream.end(upload);
      return formatSuccess(await text(stream.on('response', () => (phase = 'body: '))));
    } catch (error) {
      return phase + formatErrorCode(error);
    } finally {
      session.destroy();
    }
  },

  curl: (url, { upload, server, h2 }) =>
    new Promise((resolve, reject) => {
      const args = [
        '-s',
        '--max-time',
        String(TIMEOUT_MS / 1000),
        h2 ? '--http2-prior-knowledge' : '--http1.1',
        url,
      ];
      if (upload) args.push('--data-binary', '@-');
      if (url.startsWith('https:')) args.push('--cacert', server.tls.caFile);
      execFile('curl', args, (error, stdout) => {
        if (typeof error?.code === 'string') reject(error);
        else resolve(error ? `exit ${error.code}` : formatSuccess(stdout));
      }).stdin.end(upload);
    }),
};

/** Returns the syscall or the start of the message, which distinguishes the causes that Node reports as ECONNRESET. */
function formatErrorDetail({ message, syscall }) {
  return syscall ? `(${syscall})` : `"${/^.*?(?= before|$)/.exec(message)[0]}"`;
}

const createRows = (when, effects, createSetup) =>
  effects.map((effect) => ({ When: when, Effect: `\`${effect}\``, ...createSetup(effect) }));
const createRowsWithCommonEffects = (when, createSetup, ...extraEffects) =>
  createRows(when, ['hang', 'close', 'reset', ...extraEffects], createSetup);
const withReplyFault =
  (fault, body = BODY, headers?) =>
  (effect) => ({
    configureServer: (server) =>
      server.route('/', {
        body,
        headers,
        fault: { ...(effect === 'pause' && { delay: '100ms' }), ...fault, effect },
      }),
  });
const withTls = (createSetup) => (effect) => ({
  ...createSetup(effect),
  options: { https: { trust: true } },
});
// Without `delay`, the fault would race with the client's connect and its first write.
const withConnectionFault = (at, options?) => (effect) => ({
  options,
  configureServer(server) {
    server.route('/', BODY);
    server.failConnections({ at, effect, delay: '100ms' }, { times: Infinity });
  },
});

const TIMEOUT_TABLES = {
  http1: {
    clients: ['fetch', 'node:http', 'curl'],
    rows: [
      ...createRowsWithCommonEffects('`accept`', withConnectionFault('accept'), 'pause'),
      ...createRowsWithCommonEffects(
        '`handshake`',
        withConnectionFault('handshake', { https: { trust: true } }),
        'pause',
        'alert',
      ),
      ...createRowsWithCommonEffects(
        '`upload`, 5 bytes',
        (effect) => ({
          ...withReplyFault({ at: 'upload', bytes: 5 })(effect),
          upload: BODY,
        }),
        'pause',
      ),
      ...createRowsWithCommonEffects('`head`', withReplyFault({ at: 'head' })),
      ...createRowsWithCommonEffects('`head`, 17 bytes', withReplyFault({ at: 'head', bytes: 17 }), 'pause'),
      ...createRowsWithCommonEffects(
        '`body`, with a length',
        withReplyFault({ at: 'body', bytes: 5 }),
        'pause',
      ),
      ...createRowsWithCommonEffects('`body`, chunked', withReplyFault({ at: 'body', bytes: 5 }, [BODY])),
      ...createRows('`body`, `bytes: Infinity`', ['close'], withReplyFault({ at: 'body', bytes: Infinity })),
      ...createRows(
        '`body`, with a length, TLS',
        ['close', 'cut'],
        withTls(withReplyFault({ at: 'body', bytes: 5 })),
      ),
      ...createRows(
        '`body`, unframed, TLS',
        ['close', 'cut'],
        withTls(
          withReplyFault({ at: 'body', bytes: 5 }, BODY, {
            'Content-Length': null,
            'Transfer-Encoding': null,
          }),
        ),
      ),
      ...createRowsWithCommonEffects('`end`', withReplyFault({ at: 'end' })),
      {
        When: 'while waiting',
        Effect: '`dropConnections()`',
        configureServer: (server) => server.intercept('/').subscribe(() => server.dropConnections()),
      },
      { When: 'before connecting', Effect: '`goOffline()`', configureServer: (server) => server.goOffline() },
    ],
  },
  http2: {
    clients: ['fetch', 'node:http2', 'curl'],
    rows: [
      ...createRows('`head`', ['reset-stream', 'goaway'], withReplyFault({ at: 'head' })),
      ...createRows(
        '`body`',
        ['reset-stream', 'goaway', 'pause'],
        withReplyFault({ at: 'body', bytes: 5, delay: '100ms' }),
      ),
      ...createRows('`end`', ['reset-stream', 'goaway'], withReplyFault({ at: 'end' })),
      ...createRows('`end`, during an upload', ['reset-stream'], (effect) => ({
        // Without `delay`, curl's exit code depends on whether it reads the reset together with the response.
        ...withReplyFault({ at: 'end', delay: '100ms' })(effect),
        upload: Buffer.alloc(8 * 1024 * 1024),
      })),
    ].map((row) => ({ ...row, options: { http2: true, https: { trust: true } }, h2: true })),
  },
};

const VERSIONS = {
  fetch: NODE_VERSION,
  'node:http': NODE_VERSION,
  'node:http2': NODE_VERSION,
  curl: CURL_VERSION,
};

function observeClient(client, { options = {}, configureServer, upload, h2 }) {
  return withServer(options, async (server) => {
    await configureServer(server);
    // fetch supports HTTP/2 only over TLS. The other clients use prior knowledge.
    const url = server.url('/', h2 && client !== 'fetch' ? { scheme: 'http' } : {});
    return CLIENTS[client](url, { upload, server, h2 });
  });
}

const STRICT_PYTHON_SCRIPT = `
import socket, ssl, sys
context = ssl.create_default_context(cafile=sys.argv[2])
context.options &= ~getattr(ssl, 'OP_IGNORE_UNEXPECTED_EOF', 0)
plain = socket.create_connection(('127.0.0.1', int(sys.argv[1])))
secure = context.wrap_socket(plain, server_hostname='localhost', suppress_ragged_eofs=False)
secure.sendall(sys.stdin.buffer.read())
while secure.recv(4096): pass`;

test("a client that checks for close_notify distinguishes 'cut' from 'close'", () =>
  withServer({ https: true }, async ({ port, tls }) => {
    for (const [program, ...args] of [
      ['openssl', 's_client', '-quiet', '-CAfile', tls.caFile, '-connect', `127.0.0.1:${port}`],
      ['/usr/bin/python3', '-c', STRICT_PYTHON_SCRIPT, String(port), tls.caFile],
    ]) {
      const requestFault = (effect) => {
        const result = promisify(execFile)(program, args);
        result.child.stdin.end(`GET /fault/body/${effect} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
        return result;
      };
      await requestFault('close');
      await assert.rejects(requestFault('cut'), { stderr: /unexpected.eof|SSLEOFError/i });
    }
  }));

if (IS_UPDATING_DOCS) {
  test('the tables are rewritten', async () => {
    for (const [name, { clients, rows }] of Object.entries(TIMEOUT_TABLES)) {
      const table = [];
      for (const row of rows) {
        const cells = await Promise.all(
          clients.map(async (client) => [client, await observeClient(client, row)]),
        );
        table.push({ When: row.When, Effect: row.Effect, ...Object.fromEntries(cells) });
      }
      await writeTable(PAGE, name, table);
      assert.deepEqual(readTable(PAGE, name), table);
    }
    await writeTable(PAGE, 'versions', [VERSIONS]);
  });
} else {
  const [documentedVersions] = readTable(PAGE, 'versions');
  for (const [name, { clients, rows }] of Object.entries(TIMEOUT_TABLES)) {
    describe(`the ${name} table`, { concurrency: 3 }, () => {
      const table = readTable(PAGE, name);
      for (const row of rows) {
        test(`${row.When}: ${row.Effect}`, async () => {
          const documentedRow = table.find(({ When, Effect }) => When === row.When && Effect === row.Effect);
          const checkClient = async (client) => {
            const normalizeCell = (cell) =>
              documentedVersions[client] === VERSIONS[client] ? cell : cell === COMPLETE_BODY_CELL;
            // A client that reads late can observe a reset as a close, so retry before reporting a difference.
            let observed = await observeClient(client, row);
            for (
              let remainingRetries = 4;
              remainingRetries > 0 && normalizeCell(observed) !== normalizeCell(documentedRow[client]);
              remainingRetries--
            )
              observed = await observeClient(client, row);
            assert.equal(
              normalizeCell(observed),
              normalizeCell(documentedRow[client]),
              `${client} reported ${observed}, but the table has ${documentedRow[client]}`,
            );
          };
          await Promise.all(clients.map(checkClient));
        });
      }
    });
  }
}
