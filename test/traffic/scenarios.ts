// Generates random scenarios: a few connections, each with its requests, their answers, and an optional disconnect.
// A scenario is plain data, so a failing one can be printed and replayed.
import * as fc from 'fast-check';

/** Returns an arbitrary that is undefined `weight` times as often as it is a value of `arbitrary`. */
const makeOptional = (arbitrary, weight = 4) =>
  fc.oneof({ arbitrary: fc.constant(undefined), weight }, { arbitrary, weight: 1 });

/** Body sizes around the thresholds at which the server changes how it reads or writes. */
const sizeArbitrary = fc.constantFrom(0, 1, 2, 300, 4096, 20_000, 65_536, 70_000, 300_000, 1_200_000);
const delayArbitrary = fc.constantFrom(0, 1, 2, 5, 15);

function createFaultArbitrary(isHttp2) {
  const effects = ['close', 'cut', 'reset', 'pause', 'hang', ...(isHttp2 ? ['reset-stream', 'goaway'] : [])];
  return fc
    .record({
      at: fc.constantFrom('upload', 'head', 'body', 'end'),
      effect: fc.constantFrom(...effects),
      bytes: makeOptional(fc.constantFrom(0, 1, 10, 5000), 1),
      delay: makeOptional(delayArbitrary, 1),
    })
    .filter(({ at, effect, bytes, delay }) => {
      if (at === 'end' && (bytes !== undefined || effect === 'pause')) return false;
      if (at === 'head' && bytes && (effect === 'reset-stream' || effect === 'goaway')) return false;
      // Only on Linux does the server detect that a client disconnects during a stalled upload.
      if (at === 'upload' && effect === 'hang') return process.platform === 'linux';
      return effect !== 'pause' || delay !== undefined;
    });
}

/** The expected effect of each named disturbance, as fields of a generated request. */
const DISTURBANCE_EFFECTS = {
  'lost-request': { fault: { at: 'upload', effect: 'reset' }, skipsHandler: true },
  unavailable: { replacementStatus: 503, skipsHandler: true },
  'rate-limited': { replacementStatus: 429, skipsHandler: true },
  'lost-reply': { fault: { at: 'head', effect: 'reset' } },
  'bad-gateway': { replacementStatus: 502 },
  'no-reply': { isStalled: true },
  'cut-reply': { fault: { at: 'body', effect: 'close' } },
  'stalled-reply': { isStalled: true },
};

/** 'late-request' and 'late-reply' take two seconds each, so they have a much lower weight. */
const disturbanceArbitrary = fc.oneof(
  { arbitrary: fc.constantFrom(...Object.keys(DISTURBANCE_EFFECTS)), weight: 60 },
  { arbitrary: fc.constantFrom('late-request', 'late-reply'), weight: 1 },
);

const applyDisturbance = (request) =>
  request.disturbance
    ? {
        ...request,
        fault: undefined,
        keepAlive: undefined,
        usesDisturb: undefined,
        ...DISTURBANCE_EFFECTS[request.disturbance],
      }
    : request;

const createRequestArbitrary = (isHttp2) =>
  fc
    .record({
      method: fc.constantFrom('GET', 'GET', 'POST', 'POST', 'POST', 'HEAD'),
      uploadSize: sizeArbitrary,
      uploadHasLength: fc.boolean(),
      /** If undefined, the request is sent immediately after the previous one. */
      sendDelayMs: makeOptional(delayArbitrary, 2),
      /** The delay after which the client cancels the request. HTTP/2 only. */
      cancelDelayMs: isHttp2 ? makeOptional(delayArbitrary, 8) : fc.constant(undefined),
      answer: fc.constantFrom(
        'bytes',
        'bytes',
        'chunks',
        'generator',
        'early',
        'listener',
        'non-reading listener',
      ),
      status: fc.constantFrom(200, 200, 401, 503),
      size: sizeArbitrary,
      /** How long a handler or a listener takes. */
      handlerDelayMs: delayArbitrary,
      delay: makeOptional(delayArbitrary),
      throttled: makeOptional(fc.constant(true), 6),
      uploadThrottled: makeOptional(fc.constant(true), 6),
      earlyHints: makeOptional(fc.constant(true), 8),
      trailers: makeOptional(fc.constant(true), 8),
      keepAlive: makeOptional(fc.constant(false), 12),
      fault: makeOptional(createFaultArbitrary(isHttp2), 5),
      disturbance: makeOptional(disturbanceArbitrary, 7),
      /** Whether the delay, the throttles, `keepAlive` and the fault are passed to `disturb()` instead of `route()`. */
      usesDisturb: makeOptional(fc.constant(true), 3),
      /** Whether the request is forwarded to the backend. */
      forwarded: makeOptional(fc.constant(true), 3),
    })
    .map(applyDisturbance);

const createConnectionArbitrary = (protocol) =>
  fc.record({
    protocol: fc.constant(protocol),
    requests: fc.array(createRequestArbitrary(protocol.startsWith('h2')), { minLength: 1, maxLength: 6 }),
    /** The delay before the client starts to read. */
    readDelayMs: makeOptional(delayArbitrary),
    disconnect: makeOptional(
      fc.record({ delayMs: delayArbitrary, method: fc.constantFrom('end', 'destroy', 'reset') }),
    ),
  });

export const scenarioArbitrary = fc.array(
  fc.constantFrom('http', 'https', 'h2c', 'h2').chain(createConnectionArbitrary),
  {
    minLength: 1,
    maxLength: 4,
  },
);

/** Returns `length` bytes of a repeating pattern, which reveals a lost, duplicated or reordered chunk. */
export const createBody = (length) => Buffer.alloc(length, '0123456789abcdefg');

/** Returns the body that the request uploads. */
export const createUploadBody = ({ method, uploadSize }) => createBody(method === 'POST' ? uploadSize : 0);

const createThrottle = (length) => ({ bytes: Math.ceil((length + 1) / 3), every: 1 });

/** Returns the fields that both a reply and a disturbance accept. */
function getStepFields({
  delay,
  keepAlive,
  fault,
  disturbance,
  size,
  uploadSize,
  throttled,
  uploadThrottled,
}) {
  const throttles = {
    throttle: throttled && createThrottle(size),
    uploadThrottle: uploadThrottled && createThrottle(uploadSize),
  };
  return { delay, keepAlive, fault: disturbance ? undefined : fault, ...throttles };
}

/**
 * Adds the route and the disturbance for `request`, and returns its target. `handleRequest` and `handleNodeRequest`
 * read all their parameters from that target, so a forked server can copy them to its worker.
 */
export function setUpRoute(server, backend, path, request) {
  const { answer, status, size, handlerDelayMs, disturbance, usesDisturb, forwarded } = request;
  if (disturbance ?? usesDisturb)
    server.disturb(path, disturbance ?? { ...getStepFields(request), headers: { 'x-laid': 'over' } }, {
      optional: true,
    });
  const routeFields = {
    ...(usesDisturb ? {} : getStepFields(request)),
    informational: request.earlyHints && 103,
    trailers: request.trailers && { 'x-sum': 'abc' },
  };
  if (forwarded) server.route(path, { ...routeFields, forward: backend.origin }, { optional: true });
  const replyFields = { ...(forwarded ? {} : routeFields), status };
  const [routeAnswer, options] = createRouteArguments(request, replyFields);
  (forwarded ? backend : server).route(path, routeAnswer, { ...options, optional: true });
  return `${path}?${encodeURIComponent(JSON.stringify({ answer, status, size, handlerDelayMs, replyFields }))}`;
}

/** Returns the arguments of `route()` that follow the pattern. */
function createRouteArguments({ answer, size }, replyFields) {
  const body = createBody(size);
  if (answer === 'bytes') return [{ ...replyFields, body }];
  if (answer === 'chunks') return [{ ...replyFields, body: [body.subarray(0, 1), body.subarray(1)] }];
  if (answer.endsWith('listener'))
    return [{ ...replyFields, status: undefined, listener: handleNodeRequest }];
  const early =
    answer === 'early' || Boolean(replyFields.uploadThrottle) || replyFields.fault?.at === 'upload';
  return [handleRequest, { early }];
}

async function handleRequest({ target }) {
  const { answer, size, handlerDelayMs, replyFields } = JSON.parse(decodeURIComponent(target.split('?')[1]));
  const body = Buffer.alloc(size, '0123456789abcdefg');
  const waitForDelay = () => handlerDelayMs && new Promise((resolve) => setTimeout(resolve, handlerDelayMs));
  async function* generateChunks() {
    yield body.subarray(0, size >> 1);
    await waitForDelay();
    yield body.subarray(size >> 1);
  }
  await waitForDelay();
  return { ...replyFields, body: answer === 'early' ? body : generateChunks() };
}

function handleNodeRequest(req, res) {
  const { answer, status, size, handlerDelayMs } = JSON.parse(decodeURIComponent(req.url.split('?')[1]));
  const body = Buffer.alloc(size, '0123456789abcdefg');
  function sendResponse() {
    res.statusCode = status;
    if (size % 20_000 === 0) res.write(body.subarray(0, 1));
    res.end(size % 20_000 === 0 ? body.subarray(1) : body);
  }
  const scheduleResponse = () => (handlerDelayMs ? setTimeout(sendResponse, handlerDelayMs) : sendResponse());
  if (answer === 'listener')
    req
      .on('error', () => {})
      .on('end', scheduleResponse)
      .resume();
  else scheduleResponse();
}
