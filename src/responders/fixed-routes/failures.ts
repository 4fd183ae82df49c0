// The /error and /fault routes.
import { checkEnum } from '../../model/validation.ts';
import {
  checkFault,
  checkFaultSupported,
  FAULT_EFFECTS,
  type Fault,
  FAULT_MOMENTS,
  isHttp2Effect,
} from '../../model/disturbance/fault.ts';
import { generateItems } from '../../model/reply/generate.ts';
import {
  ParameterError,
  splitAtSlash,
  parseDurationParameter,
  parseIntegerParameter,
} from '../../model/reply/parameter.ts';
import type { Reply } from '../../model/reply/reply.ts';
import { getErrorMessage } from '../../model/values.ts';
import { type FixedRouteInput, PLAIN_TEXT_HEADERS } from './fixed-route.ts';

/** `/error/notfound/ANY`: returns a 404. */
export function serveNotFound(): Reply {
  return { status: 404, body: '404 Not Found\n' };
}

/** `/error/timeout/N`: returns a 599 after N seconds. */
export function serveTimeout({ parameterPath }: FixedRouteInput): Reply {
  return {
    delay: parseDurationParameter('N', parameterPath),
    status: 599,
    statusText: 'Timeout',
    body: '599 Timeout\n',
  };
}

/** `/error/close/N`: closes the connection after N seconds, without a response. */
export function serveDelayedClose({ parameterPath }: FixedRouteInput): Reply {
  return { delay: parseDurationParameter('N', parameterPath), fault: { at: 'head', effect: 'close' } };
}

/** `/error/after_headers`: sends a 200 with two body chunks, and then closes the connection. */
export function serveCloseAfterHeaders(): Reply {
  const body = generateItems(2, () => ' '.repeat(16));
  return { headers: PLAIN_TEXT_HEADERS, body, fault: { at: 'body', effect: 'close', bytes: 32 } };
}

/**
 * `/fault/AT/EFFECT`: returns a 1 KiB reply with the fault EFFECT at the moment AT. Called after the request body has
 * been read.
 */
export function serveFault(input: FixedRouteInput): Reply {
  const [at, effect] = splitAtSlash(input.parameterPath);
  const reply = createFaultReply(input, at, effect);
  if (at !== 'upload' || input.request.body.length === 0) return reply;
  throw new ParameterError("AT cannot be 'upload' here: the request body has been read already.");
}

/** Like `serveFault`, but called before the request body is read, so that the fault can occur during the upload. */
export function serveEarlyFault(input: FixedRouteInput): Reply {
  return createFaultReply(input, ...splitAtSlash(input.parameterPath));
}

function createFaultReply({ request, context }: FixedRouteInput, at = '', effect = ''): Reply {
  const { bytes, delay, code } = Object.fromEntries(request.query);
  let fault: Fault;
  try {
    const requestedFault = checkFault({
      at: checkEnum('AT', at, FAULT_MOMENTS),
      effect: checkEnum('EFFECT', effect, FAULT_EFFECTS),
      bytes:
        bytes === undefined
          ? undefined
          : bytes === 'Infinity'
            ? Infinity
            : parseIntegerParameter('bytes', bytes, 0),
      delay: delay === undefined ? undefined : parseDurationParameter('delay', delay),
      code: code === undefined ? undefined : parseIntegerParameter('code', code, 0, 2 ** 32 - 1),
    });
    checkFaultSupported(requestedFault, context.capabilities);
    fault = requestedFault;
  } catch (cause) {
    throw new ParameterError(getErrorMessage(cause), { cause });
  }
  if (isHttp2Effect(fault.effect) && request.httpVersion !== '2.0') {
    throw new ParameterError(
      `EFFECT '${effect}' is an HTTP/2 frame, but this is HTTP/${request.httpVersion}.`,
    );
  }
  return { headers: PLAIN_TEXT_HEADERS, body: '='.repeat(1024), fault };
}
