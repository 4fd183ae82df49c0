// Each client is a function from a URL to the body text. It uses the library's defaults and its shared pool.
import '../support/block-dns-lookups.js';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import axios from 'axios';
import got from 'got';
import ky from 'ky';
import { request } from 'undici';

export function getWithNodeHttp(url, options = {}) {
  return new Promise((resolve, reject) => {
    const transport = url.startsWith('https:') ? https : http;
    transport.get(url, options, (response) => resolve(text(response))).on('error', reject);
  });
}

export async function getWithNodeHttp2(url) {
  const { origin, pathname } = new URL(url);
  const session = http2.connect(origin);
  const sessionFailure = new Promise((_resolve, reject) => session.on('error', reject));
  const readBody = async () => {
    const stream = session.request({ ':path': pathname });
    let isAnswered = false;
    const body = await text(stream.on('response', () => (isAnswered = true)));
    // If the connection closes before the response head, the stream ends without an error.
    if (!isAnswered)
      throw Object.assign(new Error('The stream ended without a response.'), { code: 'NO_RESPONSE' });
    return body;
  };
  try {
    return await Promise.race([sessionFailure, readBody()]);
  } finally {
    session.destroy();
  }
}

export const fetchText = async (url) => (await fetch(url)).text();

export const CLIENTS = {
  fetch: fetchText,
  'node:http and node:https': getWithNodeHttp,
  'node:http2': getWithNodeHttp2,
  undici: async (url) => (await request(url)).body.text(),
  axios: async (url) => (await axios.get(url)).data,
  got: (url) => got(url, { retry: { limit: 0 } }).text(),
  'got with HTTP/2': (url) => got(url, { http2: true, retry: { limit: 0 } }).text(),
  ky: (url) => ky(url, { retry: 0, timeout: false }).text(),
};

/** For `assert.rejects`: requires the error, or an error in its `cause` chain, to have one of `codes`. */
export function matchErrorCode(...codes) {
  return (error) => {
    for (let cause = error; cause; cause = cause.cause) if (codes.includes(cause.code)) return true;
    throw new Error(`Expected the code ${codes.join(' or ')}.`, { cause: error });
  };
}

/**
 * Returns the options of a test that is repeated for each of `CLIENTS`. The other clients are built on `fetch` and
 * `node:*`.
 */
export function getModeOptions(clientName) {
  return { redundantWhenForked: !/^(?:fetch|node:)/.test(clientName) };
}
