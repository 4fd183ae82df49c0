// A client that normalizes the results of nock, msw and http-sparring, and a helper that activates nock for one test.
import '../support/block-dns-lookups.js';

export const SHOP_ORIGIN = 'https://api.shop.test';
export const JSON_HEADERS = { 'content-type': 'application/json' };
export const FORM_HEADERS = { 'content-type': 'application/x-www-form-urlencoded' };

/** The result of `sendRequest` for an unmatched request. */
export const UNMATCHED = 'unmatched';

/** Resolves to the body of a 200, `UNMATCHED` for an unmatched request, or the status of any other response. */
export async function sendRequest(path, init?) {
  try {
    const response = await fetch(new URL(path, SHOP_ORIGIN), init);
    const text = await response.text();
    if (response.status === 404 || (response.status === 501 && text.includes('ERR_NOCK_NO_MATCH')))
      return UNMATCHED;
    return response.status === 200 ? text : response.status;
  } catch (error) {
    if (/^Nock: Disallowed|^\[MSW\] Cannot bypass/.test(error.cause?.message)) return UNMATCHED;
    throw error;
  }
}

export const sendPost = (path, body, headers = {}) => sendRequest(path, { method: 'POST', body, headers });

/** Runs `callback` with nock active and real connections disabled, and then restores the network. */
export async function withNock(callback) {
  const { default: nock } = await import('nock');
  if (!nock.isActive()) nock.activate();
  nock.disableNetConnect();
  try {
    return await callback(nock);
  } finally {
    nock.cleanAll();
    nock.restore();
  }
}
