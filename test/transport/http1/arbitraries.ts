// Arbitraries for the property tests and the fuzzer: valid requests, and mutations that may make them invalid.
import * as fc from 'fast-check';

export const seed = Number(process.env.SEED ?? 20_261_221);

export const createLatin1Arbitrary = (maxLength) =>
  fc.uint8Array({ maxLength }).map((bytes) => Buffer.from(bytes).toString('latin1'));
const bodyText = fc
  .array(
    fc.oneof(
      createLatin1Arbitrary(40),
      fc.constantFrom('\r\n', '\r\n\r\n', '0\r\n\r\n', 'GET / HTTP/1.1\r\n'),
    ),
    {
      maxLength: 4,
    },
  )
  .map((parts) => parts.join(''));
const whitespace = fc.constantFrom('', ' ', '\t ');
const fieldLine = fc
  .tuple(
    fc.stringMatching(/^[xX]-[\w!#$.~-]{0,8}$/),
    whitespace,
    fc.stringMatching(/^[ -~\x80-\xff]{0,20}$/),
    whitespace,
  )
  .map(([name, ...value]) => `${name}:${value.join('')}\r\n`);
const fieldLines = fc.array(fieldLine, { maxLength: 4 }).map((items) => items.join(''));

const framing = fc.oneof(
  fc.constant({ header: '', wire: '', body: '' }),
  bodyText.map((body) => ({ header: `content-LENGTH:  0${body.length} \r\n`, wire: body, body })),
  fc
    .tuple(
      fc.array(bodyText.filter(Boolean), { maxLength: 4 }),
      fc.constantFrom('', ';a', ';a="1;f"'),
      fieldLines,
    )
    .map(([chunks, extension, trailers]) => ({
      header: 'Transfer-Encoding: Chunked\r\n',
      wire: `${chunks.map((chunk) => `0${chunk.length.toString(16).toUpperCase()}${extension}\r\n${chunk}\r\n`).join('')}0${extension}\r\n${trailers}\r\n`,
      body: chunks.join(''),
    })),
);

export const request = fc
  .tuple(
    fc.constantFrom('GET', 'POST', 'PUT', 'M-SEARCH'),
    fieldLines,
    framing,
    fc.constantFrom('', '', 'Connection: upgrade\r\nUpgrade: h2c\r\n'),
    fc.constantFrom('', '', '\r\n'),
  )
  .map(([method, fields, { header, wire, body }, upgradeOffer, leadingCrlf]) => {
    const head = `${method} /echo HTTP/1.1\r\nHost: localhost\r\n${fields}${upgradeOffer}${header}\r\n`;
    return { head, body, wire: leadingCrlf + head + wire };
  });

/** One to three pipelined requests. */
export const pipeline = fc
  .array(request, { minLength: 1, maxLength: 3 })
  .map((requests) => requests.map(({ wire }) => wire).join(''));

/** Strings that are significant to an HTTP/1 parser. */
const TOKENS = [
  ...['\r\n', '\r\n\r\n', ...'\r\n \t\0\x0b\x7f\x80\xa0:;,="\\/?#@*[]%+-.019afxA'],
  ...['GET ', 'BAN ', 'CONNECT ', 'OPTIONS * ', 'PRI * ', 'http://', 'a+b://', 'u:p@', '[::1]:1', 'a.test:1'],
  ...[
    ' HTTP/1.1',
    ' HTTP/1.0',
    ' HTTP/2.0',
    ' RTSP/1.0',
    ' ICE/1.0',
    'chunked',
    'gzip, ',
    'identity',
    'close',
  ],
  ...['0\r\n\r\n', '1\r\na\r\n', 'ffffffffffffffff', '18446744073709551616', 'GET / HTTP/1.1\r\n\r\n'],
  ...['Content-Length: 1', 'Content-Length: 0', 'Transfer-Encoding: chunked', 'Transfer-Encoding: gzip']
    .concat('Transfer-Encoding:', 'Connection: close', 'Connection: keep-alive', 'Proxy-Connection: close')
    .concat('Upgrade: x', 'Expect: 100-continue')
    .flatMap((field) => [`${field}\r\n`, `\r\n${field}`]),
];

/**
 * Generates a function that applies one to three edits to a text, each at any offset or at a token or line boundary.
 */
export const mutation = fc
  .array(
    fc.record({
      position: fc.noBias(fc.nat(2 ** 20)),
      isAtBoundary: fc.boolean(),
      removedLength: fc.constantFrom(0, 0, 0, 1, 1, 2, 4, 9),
      insertedText: fc.oneof(
        { weight: 5, arbitrary: fc.constantFrom(...TOKENS) },
        { weight: 1, arbitrary: createLatin1Arbitrary(1) },
      ),
    }),
    { minLength: 1, maxLength: 3 },
  )
  .map((edits) => (text) => edits.reduce(applyEdit, text));

function applyEdit(text, { position, isAtBoundary, removedLength, insertedText }) {
  const boundaries = [0, ...[...text.matchAll(/(?=\r)|(?<=[\n :;])/g)].map(({ index }) => index)];
  const offset = isAtBoundary ? boundaries[position % boundaries.length] : position % (text.length + 1);
  return text.slice(0, offset) + insertedText + text.slice(offset + removedLength);
}
