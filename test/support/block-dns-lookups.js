// Makes every DNS lookup in this thread fail, so that a connection that is not captured never leaves the machine.
// It is plain JavaScript, so that a child process can `--import` it.
import dns from 'node:dns';
import { isIP } from 'node:net';

/** The host names passed to `dns.lookup` so far. */
export const blockedLookups = [];

const originalLookup = dns.lookup;

dns.lookup = (name, ...rest) => {
  // `listen` calls `dns.lookup` even for an IP address, which sends no query.
  if (isIP(name)) return originalLookup(name, ...rest);
  if (name === 'localhost') return originalLookup('127.0.0.1', ...rest);
  blockedLookups.push(name);
  const error = Object.assign(new Error(`A test looked up ${name}.`), { code: 'ELOOKEDUP' });
  queueMicrotask(() => rest.at(-1)(error));
};
