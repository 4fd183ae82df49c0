// For the subjects that intercept a host. If one of them passes a request through, the DNS lookup fails.
import dns from 'node:dns';

export const HOST = 'api.shop.test';
export const ORIGIN = `http://${HOST}`;

const { lookup } = dns;
dns.lookup = (name, ...rest) =>
  name.startsWith('127.')
    ? lookup(name, ...rest)
    : rest.at(-1)(new Error(`Unexpected DNS lookup of ${name}.`));
