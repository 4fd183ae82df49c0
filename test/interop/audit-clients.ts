// The real clients whose verdicts are in docs/audit.md, each configured with a timeout of 2 seconds.
import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { buffer } from 'node:stream/consumers';
import axios from 'axios';
import got from 'got';
import ky from 'ky';

const PYTHON_PATH = '/usr/bin/python3';
const AUTHORIZATION = 'Authorization: Bearer secret';
const URLLIB_SCRIPT = `
import sys, urllib.request as r
request = r.Request(sys.argv[1], method=sys.argv[2], headers={'Authorization': 'Bearer secret'})
sys.stdout.buffer.write(r.urlopen(request, timeout=2).read())`;

export const NODE_VERSION = `Node ${process.versions.node}`;

export function getPackageVersion(name) {
  const { version } = JSON.parse(
    readFileSync(new URL(`../../node_modules/${name}/package.json`, import.meta.url)),
  );
  return `${version} on ${NODE_VERSION}`;
}

/**
 * Returns the version of `program`, with the Debian package's revision if there is one, because its patches change
 * behaviour.
 */
function getProgramVersion(program, getPackageName = () => program) {
  const [version] = /\d+\.\d+\S*/.exec(execFileSync(program, ['--version'], { encoding: 'utf8' }));
  const { stdout } = spawnSync('dpkg-query', ['-W', '-f', '${Version}', getPackageName(version)], {
    encoding: 'utf8',
  });
  return stdout?.startsWith(version) ? stdout : version;
}

export const CURL_VERSION = getProgramVersion('curl');

/** Each client has either `call`, a function for `audit()`, or `command`, for `http-sparring audit`. */
export const CLIENTS = [
  {
    name: 'fetch',
    version: NODE_VERSION,
    settings: '`signal: AbortSignal.timeout(2000)`; throws unless `response.ok`',
    async call(url, { method, headers }) {
      const response = await fetch(url, { method, headers, signal: AbortSignal.timeout(2000) });
      if (!response.ok) throw new Error(`HTTP ${response.status}`);
      return new Uint8Array(await response.arrayBuffer());
    },
  },
  {
    name: 'node:http',
    version: NODE_VERSION,
    settings: '`signal: AbortSignal.timeout(2000)`; the body read by `buffer()` of `node:stream/consumers`',
    call: (url, options) =>
      new Promise((resolve, reject) => {
        (url.startsWith('https:') ? https : http)
          .request(url, { ...options, signal: AbortSignal.timeout(2000) })
          .on('response', (response) => buffer(response).then(resolve, reject))
          .on('error', reject)
          .end();
      }),
  },
  {
    name: 'axios',
    version: getPackageVersion('axios'),
    settings: "`timeout: 2000, responseType: 'arraybuffer'`",
    call: async (url, { method, headers }) =>
      (await axios(url, { method, headers, timeout: 2000, responseType: 'arraybuffer' })).data,
  },
  {
    name: 'got',
    version: getPackageVersion('got'),
    settings: '`timeout: { request: 2000 }, retry: { limit: 0 }`; `.buffer()`',
    call: (url, { ca, method, headers }) =>
      got(url, {
        method,
        headers,
        https: { certificateAuthority: ca },
        timeout: { request: 2000 },
        retry: { limit: 0 },
      }).buffer(),
  },
  {
    name: 'ky',
    version: getPackageVersion('ky'),
    settings: '`timeout: 2000, retry: 0`; `.arrayBuffer()`',
    call: async (url, { method, headers }) =>
      new Uint8Array(await ky(url, { method, headers, timeout: 2000, retry: 0 }).arrayBuffer()),
  },
  {
    name: 'curl',
    version: CURL_VERSION,
    settings: `\`-sSfL --max-time 2 -X {method} -H '${AUTHORIZATION}' {url}\``,
    command: ['curl', '-sSfL', '--max-time', '2', '-X', '{method}', '-H', AUTHORIZATION, '{url}'],
  },
  {
    name: 'wget',
    version: getProgramVersion('wget'),
    settings: `\`-qO- --timeout=2 --tries=1 --ca-certificate={ca} --method={method} --header='${AUTHORIZATION}' {url}\``,
    command: [
      'wget',
      '-qO-',
      '--timeout=2',
      '--tries=1',
      '--ca-certificate={ca}',
      '--method={method}',
      `--header=${AUTHORIZATION}`,
      '{url}',
    ],
  },
  {
    name: 'urllib',
    version: `Python ${getProgramVersion(PYTHON_PATH, (version) => `python${version.split('.', 2).join('.')}`)}`,
    settings: '`urlopen(Request(url, method=method, headers=headers), timeout=2).read()`',
    command: [PYTHON_PATH, '-c', URLLIB_SCRIPT, '{url}', '{method}'],
  },
];
