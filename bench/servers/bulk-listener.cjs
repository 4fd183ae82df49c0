// A hand-written request listener for a download and an echo. It records nothing.
const { pipeline } = require('node:stream');

const HEADERS = { 'Content-Type': 'text/plain', 'Cache-Control': 'no-store' };
const BLOCK_SIZE_BYTES = 512 * 1024;

function* generateBlocks(unit, repeatCount) {
  const unitsPerBlock = Math.ceil(BLOCK_SIZE_BYTES / unit.length);
  const block = Buffer.alloc(unitsPerBlock * unit.length, unit);
  for (let remainingCount = repeatCount; remainingCount > 0; remainingCount -= unitsPerBlock)
    yield block.subarray(0, remainingCount * unit.length);
}

function sendRepeated(response, repeatCount, unit) {
  const size = repeatCount * unit.length;
  response.writeHead(200, { ...HEADERS, 'Content-Length': size });
  pipeline(generateBlocks(unit, repeatCount), response, () => undefined);
}

function echoBuffered(request, response) {
  const chunks = [];
  request.on('data', (chunk) => chunks.push(chunk));
  request.on('end', () => {
    const body = Buffer.concat(chunks);
    response.writeHead(200, { ...HEADERS, 'Content-Length': body.length }).end(body);
  });
}

function echoPiped(request, response) {
  request.pipe(response.writeHead(200, { ...HEADERS, 'Content-Length': request.headers['content-length'] }));
}

exports.createBulkListener = (isPiped) => (request, response) => {
  const [, repeatCount, unit] = /^\/repeat\/(\d+)\/(.+)$/.exec(request.url) ?? [];
  if (unit) sendRepeated(response, Number(repeatCount), unit);
  else if (request.url === '/echo/body') (isPiped ? echoPiped : echoBuffered)(request, response);
  else response.writeHead(404).end();
};
