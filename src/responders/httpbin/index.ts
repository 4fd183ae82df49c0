// Emulates httpbin.org, following the behavior of the Python httpbin.
import { decodePercentText } from '../../model/escape.ts';
import { toBadRequestReply } from '../../model/reply/parameter.ts';
import type { Reply } from '../../model/reply/reply.ts';
import type { Responder } from '../../model/reply/responder.ts';
import type { RecordedRequest } from '../../model/request/recorded-request.ts';
import { createEmptyReply, type HttpbinEndpoint, getHttpbinStatusText } from './endpoint.ts';
import * as auth from './routes/auth.ts';
import { handleDigestAuth } from './routes/auth.ts';
import * as cache from './routes/cache.ts';
import * as cookies from './routes/cookies.ts';
import * as documents from './routes/documents.ts';
import { handleImage, createImageEndpoint } from './routes/documents.ts';
import * as echo from './routes/echo.ts';
import {
  handleAbsoluteRedirect,
  handleRedirect,
  handleRedirectTo,
  handleRelativeRedirect,
  handleResponseHeaders,
  handleStatus,
} from './routes/status.ts';
import * as streams from './routes/streams.ts';

const GET_METHODS = ['GET', 'HEAD'];
const ALL_METHODS = [...GET_METHODS, 'POST', 'PUT', 'PATCH', 'DELETE', 'TRACE'];

/**
 * The httpbin routes. In `usage`, an uppercase path segment is a parameter. N and OFFSET match only digits, and REST
 * can span several segments.
 */
const HTTPBIN_ROUTE_TABLE: readonly (readonly [
  usage: string,
  methods: readonly string[],
  endpoint: HttpbinEndpoint,
])[] = [
  ['/', GET_METHODS, handleIndex],
  ['/get', GET_METHODS, echo.handleGet],
  ['/post', ['POST'], echo.handleEchoWithBody],
  ['/put', ['PUT'], echo.handleEchoWithBody],
  ['/patch', ['PATCH'], echo.handleEchoWithBody],
  ['/delete', ['DELETE'], echo.handleEchoWithBody],
  ['/anything', ALL_METHODS, echo.handleAnything],
  ['/anything/REST', ALL_METHODS, echo.handleAnything],
  ['/headers', GET_METHODS, echo.handleHeaders],
  ['/ip', GET_METHODS, echo.handleIp],
  ['/user-agent', GET_METHODS, echo.handleUserAgent],
  ['/uuid', GET_METHODS, echo.handleUuid],
  ['/base64/VALUE', GET_METHODS, echo.handleBase64],
  ['/delay/SECONDS', ALL_METHODS, echo.handleDelay],
  ['/gzip', GET_METHODS, echo.createCompressedEndpoint('gzip', 'gzipped')],
  ['/deflate', GET_METHODS, echo.createCompressedEndpoint('deflate', 'deflated')],
  ['/brotli', GET_METHODS, echo.createCompressedEndpoint('br', 'brotli')],
  ['/status/CODES', ALL_METHODS, handleStatus],
  ['/response-headers', [...GET_METHODS, 'POST'], handleResponseHeaders],
  ['/redirect/N', GET_METHODS, handleRedirect],
  ['/relative-redirect/N', GET_METHODS, handleRelativeRedirect],
  ['/absolute-redirect/N', GET_METHODS, handleAbsoluteRedirect],
  ['/redirect-to', ALL_METHODS, handleRedirectTo],
  ['/cookies', GET_METHODS, cookies.handleCookies],
  ['/cookies/set', GET_METHODS, cookies.handleSetCookies],
  ['/cookies/set/NAME/VALUE', GET_METHODS, cookies.handleSetCookies],
  ['/cookies/delete', GET_METHODS, cookies.handleDeleteCookies],
  ['/basic-auth/USER/PASSWORD', GET_METHODS, auth.handleBasicAuth],
  ['/hidden-basic-auth/USER/PASSWORD', GET_METHODS, auth.handleHiddenBasicAuth],
  ['/bearer', GET_METHODS, auth.handleBearer],
  ['/digest-auth/QOP/USER/PASSWORD', GET_METHODS, handleDigestAuth],
  ['/digest-auth/QOP/USER/PASSWORD/ALGORITHM', GET_METHODS, handleDigestAuth],
  ['/digest-auth/QOP/USER/PASSWORD/ALGORITHM/STALE_AFTER', GET_METHODS, handleDigestAuth],
  ['/cache', GET_METHODS, cache.handleCache],
  ['/cache/N', GET_METHODS, cache.handleCacheMaxAge],
  ['/etag/ETAG', GET_METHODS, cache.handleEtag],
  ['/drip', GET_METHODS, streams.handleDrip],
  ['/bytes/N', GET_METHODS, streams.handleBytes],
  ['/stream/N', GET_METHODS, streams.handleStream],
  ['/stream-bytes/N', GET_METHODS, streams.handleStreamBytes],
  ['/range/N', GET_METHODS, streams.handleRange],
  ['/links/N', GET_METHODS, streams.handleLinks],
  ['/links/N/OFFSET', GET_METHODS, streams.handleLinks],
  ['/html', GET_METHODS, documents.handleHtml],
  ['/json', GET_METHODS, documents.handleJson],
  ['/xml', GET_METHODS, documents.handleXml],
  ['/robots.txt', GET_METHODS, documents.handleRobotsTxt],
  ['/deny', GET_METHODS, documents.handleDeny],
  ['/encoding/utf8', GET_METHODS, documents.handleUtf8Page],
  ['/forms/post', GET_METHODS, documents.handleFormPage],
  ['/image', GET_METHODS, handleImage],
  ['/image/png', GET_METHODS, createImageEndpoint('image/png')],
  ['/image/jpeg', GET_METHODS, createImageEndpoint('image/jpeg')],
  ['/image/webp', GET_METHODS, createImageEndpoint('image/webp')],
  ['/image/svg', GET_METHODS, createImageEndpoint('image/svg+xml')],
];

const PARAMETER_PATTERNS: Readonly<Record<string, string>> = { N: '\\d+', OFFSET: '\\d+', REST: '.+' };

const COMPILED_ROUTES = HTTPBIN_ROUTE_TABLE.map(([usage, methods, endpoint]) => {
  const source = usage
    .replaceAll('.', '\\.')
    .replace(/[A-Z_]+/g, (name) => `(${PARAMETER_PATTERNS[name] ?? '[^/]+'})`);
  // Accept repeated leading slashes, which test suites produce when they join a base URL and a path.
  return { pattern: new RegExp(`^/+${source.slice(1)}$`), methods, endpoint };
});

/** Creates the responder that serves httpbin's routes. */
export function createHttpbinResponder(): Responder {
  return { handleRequest: dispatchRequest };
}

function dispatchRequest(request: RecordedRequest): ReturnType<Responder['handleRequest']> {
  for (const { pattern, methods, endpoint } of COMPILED_ROUTES) {
    const parameters = pattern.exec(request.path)?.slice(1).map(decodePercentText);
    if (!parameters) continue;
    const finalizeReply = (reply: Reply): Reply => ({
      ...addCorsHeaders(reply, request),
      statusText: getHttpbinStatusText(reply.status),
    });
    if (!methods.includes(request.method)) return finalizeReply(createAllowedMethodsReply(methods, request));
    try {
      const reply = endpoint(request, ...parameters);
      return 'then' in reply ? reply.catch(toBadRequestReply).then(finalizeReply) : finalizeReply(reply);
    } catch (error) {
      return finalizeReply(toBadRequestReply(error));
    }
  }
  return undefined;
}

/** Returns the reply to OPTIONS, or a 405 for any other method. Both list `methods` in `Allow`. */
function createAllowedMethodsReply(methods: readonly string[], { method, headers }: RecordedRequest): Reply {
  const Allow = [...methods, 'OPTIONS'].join(', ');
  if (method !== 'OPTIONS') {
    const html = documents.renderHtmlPage('405 Method Not Allowed', `<p>This route accepts ${Allow}.</p>`);
    return { status: 405, headers: { Allow }, html };
  }
  return createEmptyReply(200, {
    Allow,
    'Access-Control-Allow-Methods': 'GET, POST, PUT, DELETE, PATCH, OPTIONS',
    'Access-Control-Allow-Headers': headers['access-control-request-headers'],
    'Access-Control-Max-Age': 3600,
  });
}

/** Adds CORS headers that allow any origin, as httpbin does. */
function addCorsHeaders(reply: Reply, { headers }: RecordedRequest): Reply {
  const corsHeaders = {
    'Access-Control-Allow-Origin': headers.origin ?? '*',
    'Access-Control-Allow-Credentials': 'true',
  };
  return { ...reply, headers: { ...corsHeaders, ...reply.headers } };
}

function handleIndex(): Reply {
  const items = HTTPBIN_ROUTE_TABLE.map(([usage, methods]) => {
    const isLink = methods.includes('GET') && usage === usage.toLowerCase();
    return `<li>${isLink ? `<a href="${usage}">${usage}</a>` : usage} <small>${methods.join(' ')}</small></li>\n`;
  });
  return { html: documents.renderHtmlPage('httpbin, by http-sparring', `<ul>\n${items.join('')}</ul>`) };
}
