// Runs a scenario against a server, and compares the server's journal with what the clients received.
import assert from 'node:assert/strict';
import { STATUS_CODES } from 'node:http';
import { filter, firstValueFrom, merge, of, timeout } from 'rxjs';
import { runClient } from './clients.ts';
import { createBody, setUpRoute, createUploadBody } from './scenarios.ts';

/** The options of a server that supports every scenario. */
export const SERVER_OPTIONS = { https: true, http2: true };

/** A scenario takes milliseconds, so a wait of this length indicates a hang. */
const HANG_TIMEOUT_MS = 20_000;

/** Resolves with the exchanges. Rejects if the journal is incorrect, or if a client or a server hangs. */
export async function runScenario(server, backend, scenario) {
  server.reset();
  backend.reset();
  const getPath = (connectionIndex, index) => `/${connectionIndex}/${index}`;
  const signal = AbortSignal.timeout(HANG_TIMEOUT_MS);
  try {
    const clientResults = await Promise.all(
      scenario.map((spec, connectionIndex) => {
        const targets = spec.requests.map((request, index) =>
          setUpRoute(server, backend, getPath(connectionIndex, index), request),
        );
        return runClient(server, spec, targets, signal);
      }),
    );
    assert.ok(!signal.aborted, 'A client timed out.');
    const areAllClosed = () =>
      server.stats.connections === scenario.length && server.stats.openConnections === 0;
    await waitUntil(server, areAllClosed, 'The server kept a connection that its client had closed.');
    // With 'late-request', the exchange ends after its connection has closed.
    await waitUntil(
      server,
      () => server.exchanges.length === server.requests.length,
      'A request has no exchange.',
    );
    await waitUntil(
      backend,
      () => backend.stats.openConnections === 0,
      'A connection to the backend outlived its client.',
    );
    assert.deepEqual([...server.takeErrors(), ...backend.takeErrors()], []);
    for (const [connectionIndex, spec] of scenario.entries()) {
      for (const index of spec.requests.keys()) {
        const path = getPath(connectionIndex, index);
        const exchanges = server.exchanges.filter(({ request }) => request.path === path);
        checkExchange(path, spec, index, clientResults[connectionIndex], exchanges);
        checkForwarding(path, spec.requests[index], clientResults[connectionIndex].responses[index], backend);
      }
    }
    return server.exchanges;
  } catch (error) {
    const timeline = server.timeline().replace(/\?%\S*…/g, '');
    await server.dropConnections();
    server.takeErrors();
    backend.takeErrors();
    throw new Error(`${error.message}\n${timeline}\nScenario: ${JSON.stringify(scenario)}`, { cause: error });
  }
}

function waitUntil(server, isSatisfied, failureMessage) {
  const failOnTimeout = () => assert.fail(failureMessage);
  return firstValueFrom(
    merge(server.events$, of('now')).pipe(
      filter(isSatisfied),
      timeout({ first: HANG_TIMEOUT_MS, with: failOnTimeout }),
    ),
  );
}

function checkForwarding(path, request, received, backend) {
  const backendRequests = backend.requests.filter((backendRequest) => backendRequest.path === path);
  const maxRequestCount = request.forwarded && !request.skipsHandler ? 1 : 0;
  assert.ok(
    backendRequests.length <= maxRequestCount,
    `${path}: The backend received the request ${backendRequests.length} times.`,
  );
  if (maxRequestCount === 1 && received.status !== undefined)
    assert.equal(
      backendRequests.length,
      1,
      `${path}: The client received a response, but the backend received no request.`,
    );
  for (const { body, complete } of backendRequests)
    assert.ok(
      body.equals(createUploadBody(request).subarray(0, complete ? undefined : body.length)),
      `${path}: The backend received a different body.`,
    );
}

function checkExchange(
  path,
  { protocol, requests },
  index,
  { responses, didDisconnect, hadError },
  exchanges,
) {
  const [request, received, [exchange]] = [requests[index], responses[index], exchanges];
  const assertRule = (condition, rule) => {
    const clientSummary = {
      status: received.status,
      bytes: received.body.length,
      isComplete: received.isComplete,
      didDisconnect,
      hadError,
    };
    const journalSummary = exchange && { outcome: exchange.outcome, bytes: exchange.response?.bytes };
    assert.ok(
      condition,
      `${path}: ${rule}. Client: ${JSON.stringify(clientSummary)}. Journal: ${JSON.stringify(journalSummary)}.`,
    );
  };
  const hasInterruptingFault = ({ fault }) => fault !== undefined && fault.effect !== 'pause';
  // On HTTP/1, any earlier request can affect a response. On HTTP/2, any request that closes the connection can.
  const interferingRequests = protocol.startsWith('h2')
    ? requests.filter(
        (other) => other !== request && (other.fault?.effect !== 'reset-stream' || other.keepAlive === false),
      )
    : requests.slice(0, index);
  const isFaulted = [request, ...interferingRequests].some(hasInterruptingFault);
  const isClosedByOther = interferingRequests.some(({ keepAlive }) => keepAlive === false);
  // A fault may be injected after the last byte. The client then has a complete response, and may disconnect first.
  const didAbort =
    didDisconnect ||
    received.wasCancelled ||
    (received.isComplete && hasInterruptingFault(request) && request.fault.at !== 'end');
  // A TCP reset discards the bytes that the client has not read.
  const mayLoseBytes = didAbort || hadError || requests.some(({ fault }) => fault?.effect === 'reset');

  assertRule(exchanges.length <= 1, 'A request has at most one exchange');
  if (!isFaulted && !isClosedByOther && !mayLoseBytes)
    assertRule(received.isComplete, 'An undisturbed request receives a complete response');
  if ((request.disturbance && hasInterruptingFault(request)) || request.isStalled)
    assertRule(!received.isComplete, 'A lost, truncated or stalled response is incomplete');
  if (!exchange) return assertRule(received.status === undefined, 'A request that was answered is recorded');

  const { outcome, response, request: recorded } = exchange;
  const { replacementStatus, status: routeStatus } = request;
  const status = replacementStatus ?? routeStatus;
  const content = replacementStatus
    ? Buffer.from(`${status} ${STATUS_CODES[status]}\n`)
    : createBody(request.size);
  const [sentBody, expectedBody] = [
    createUploadBody(request),
    content.subarray(0, request.method === 'HEAD' ? 0 : undefined),
  ];
  assertRule(
    recorded.body.equals(sentBody.subarray(0, recorded.complete ? undefined : recorded.body.length)),
    'The upload is recorded as sent',
  );
  assertRule(
    received.body.equals(expectedBody.subarray(0, received.isComplete ? undefined : received.body.length)),
    'The received body matches the configured body',
  );
  if (received.status !== undefined)
    assertRule(
      received.status === status && response?.status === status,
      'The received and recorded statuses match the configured status',
    );
  const bytes = response?.bytes ?? 0;
  assertRule(
    mayLoseBytes && !received.isComplete ? received.body.length <= bytes : received.body.length === bytes,
    'response.bytes matches the received byte count',
  );

  if (received.isComplete && !hasInterruptingFault(request))
    assertRule(outcome === 'completed', "A complete response has the outcome 'completed'");
  if (outcome === 'completed' && !mayLoseBytes)
    assertRule(received.isComplete, "The outcome 'completed' implies a complete response");
  if (
    hasInterruptingFault(request) &&
    !didAbort &&
    !isClosedByOther &&
    !interferingRequests.some(hasInterruptingFault)
  )
    assertRule(outcome === 'fault', "An injected fault has the outcome 'fault'");
  const causes = { completed: true, aborted: didAbort, fault: isFaulted, closed: isClosedByOther };
  assertRule(causes[outcome], 'The outcome has a cause');
}
