// A subject is what a measure runs against: a module of servers/, and the options for its `startServer()`.
import { execFileSync } from 'node:child_process';

/** Creates a self-signed certificate. This happens outside the measured time. */
function createSelfSignedCertificate(keySpec, subjectName, extension) {
  const command = `req -x509 -nodes -days 1 -keyout - -newkey ${keySpec} -subj ${subjectName} -addext ${extension}`;
  const pem = execFileSync('openssl', command.split(' '), { encoding: 'utf8', stdio: 'pipe' });
  const certificateIndex = pem.indexOf('-----BEGIN CERTIFICATE');
  return { key: pem.slice(0, certificateIndex), cert: pem.slice(certificateIndex) };
}

const createIdentity = () =>
  createSelfSignedCertificate(
    'ec -pkeyopt ec_paramgen_curve:P-256',
    '/CN=localhost',
    'subjectAltName=DNS:localhost',
  );

const SUBJECTS = {
  sparring: () => ({ module: 'sparring' }),
  route: () => ({ module: 'sparring', answer: 'route' }),
  listener: () => ({ module: 'sparring', answer: 'listener' }),
  forked: () => ({ module: 'sparring', forked: true }),
  forward: () => ({ module: 'sparring' }),
  capture: () => ({ module: 'sparring', answer: 'route', capture: true }),
  bare: (https) => ({ module: 'bare', identity: https ? createIdentity() : undefined }),
  'bare-bulk': () => ({ module: 'bare', bulk: 'whole' }),
  'bare-piped': () => ({ module: 'bare', bulk: 'piped' }),
  'bare-proxy': () => ({ module: 'bare-proxy' }),
  'bare-worker': () => ({ module: 'bare-worker' }),
  mockttp: () => ({ module: 'mockttp' }),
  'mockttp-search': () => ({ module: 'mockttp', searchPorts: true }),
  'mockttp-given-ca': () => ({
    module: 'mockttp',
    authority: createSelfSignedCertificate('rsa:2048', '/CN=Authority', 'keyUsage=keyCertSign'),
  }),
  'create-test-server': () => ({ module: 'create-test-server' }),
  msw: () => ({ module: 'msw' }),
  nock: () => ({ module: 'nock' }),
};

/** The server subjects, and the subjects of jobs/waiting.js and jobs/exploring.js. */
export const SUBJECT_NAMES = [
  ...Object.keys(SUBJECTS),
  'one-fetch',
  'timeout',
  'settle',
  'strict-close',
  'plain-close',
  'explore',
  'alone',
];

/**
 * Returns the serializable options from which a job starts the server `name`. `protocol` is 'http', 'https' or 'http2'.
 */
export function getSubjectOptions(name, protocol = 'http') {
  const https = protocol === 'https';
  return { ...SUBJECTS[name](https), https, http2: protocol === 'http2' };
}
