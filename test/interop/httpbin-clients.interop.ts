// Tests the httpbin routes with Python's requests and with curl.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { testInBothModes } from '../support/modes.ts';

const OPTIONS = { httpbin: true, https: true, http2: true };
const runProgram = async (server, program, args) =>
  (await promisify(execFile)(program, args, { env: { ...process.env, ...server.tls.env } })).stdout;

/** Runs the Python `code` with `session` and `url(path)` defined, and returns its `result` variable. */
async function runRequestsScript(server, code) {
  const program = `
import io, json, sys, requests
from requests.auth import HTTPDigestAuth
session = requests.Session()
url = lambda path: sys.argv[1] + path
${code}
print(json.dumps(result))`;
  return JSON.parse(await runProgram(server, '/usr/bin/python3', ['-c', program, server.uri]));
}

testInBothModes('requests keeps cookies and reuses its connection in a session', OPTIONS, async (server) => {
  const code = `
result = [
    session.get(url('cookies/set'), params={'a': '1', 'b': 'x; ü'}).json(),
    session.get(url('cookies/delete?a')).json(),
]`;
  assert.deepEqual(await runRequestsScript(server, code), [
    { cookies: { a: '1', b: 'x; ü' } },
    { cookies: { b: 'x; ü' } },
  ]);
  assert.equal(server.stats.connections, 1);
});

testInBothModes('requests follows redirects', OPTIONS, async (server) => {
  const code = `
chain = session.get(url('absolute-redirect/3'))
post_redirect = lambda code: session.post(url('redirect-to?url=/anything&status_code=%d' % code), data='x').json()
result = [len(chain.history), chain.json()['url'], post_redirect(303)['method'], post_redirect(307)['data']]`;
  assert.deepEqual(await runRequestsScript(server, code), [3, server.url('/get'), 'GET', 'x']);
});

testInBothModes(
  'requests authenticates with Basic and Digest, and renews a stale nonce',
  OPTIONS,
  async (server) => {
    const code = `
def get_digest_status(path, password='p'):
    return requests.get(url('digest-auth/auth/u/p/' + path), auth=HTTPDigestAuth('u', password)).status_code
session.auth = HTTPDigestAuth('u', 'p')
stale = [session.get(url('digest-auth/auth/u/p/MD5/2')) for _ in range(4)]
result = {
    'basic': requests.get(url('basic-auth/ü/p'), auth=('ü', 'p')).json(),
    'digest': [
        get_digest_status('MD5?require-cookie=true'),
        get_digest_status('SHA-256'),
        get_digest_status('SHA-512'),
        get_digest_status('MD5', 'wrong'),
    ],
    'stale': [[r.status_code] + [h.headers['WWW-Authenticate'].split()[-1] for h in r.history] for r in stale],
}`;
    assert.deepEqual(await runRequestsScript(server, code), {
      basic: { authenticated: true, user: 'ü' },
      digest: [200, 200, 200, 401],
      // requests retries with its old cookies, so the third call fails against Python's httpbin too.
      stale: [[200, 'stale=FALSE'], [200], [401, 'stale=TRUE'], [200, 'stale=TRUE']],
    });
  },
);

testInBothModes('requests uploads files and a stream', OPTIONS, async (server) => {
  const code = `
files = [('f', ('résumé.txt', 'ü')), ('f', ('b.bin', io.BytesIO(b'\\xff'), 'image/png'))]
upload = session.post(url('post'), data={'a': ['1', '2']}, files=files).json()
result = [upload['form'], upload['files'], session.put(url('put'), data=iter([b'a', b'b'])).json()['data']]`;
  const expected = [{ a: ['1', '2'] }, { f: ['ü', 'data:image/png;base64,/w=='] }, 'ab'];
  assert.deepEqual(await runRequestsScript(server, code), expected);
  assert.equal((await server.requests[0].form()).get('f').name, 'résumé.txt');
});

testInBothModes('requests reads streams and compressed replies', OPTIONS, async (server) => {
  const code = `
get_stream = lambda path: session.get(url(path), stream=True)
result = [
    [json.loads(line)['id'] for line in get_stream('stream/3').iter_lines()],
    [len(chunk) for chunk in get_stream('stream-bytes/25?chunk_size=10').iter_content(None)],
    get_stream('gzip').json()['gzipped'],
    get_stream('deflate').json()['deflated'],
]`;
  assert.deepEqual(await runRequestsScript(server, code), [[0, 1, 2], [10, 10, 5], true, true]);
});

testInBothModes(
  'curl authenticates with Digest auth and auth-int, and uploads a form',
  OPTIONS,
  async (server) => {
    const runCurl = async (path, ...args) =>
      JSON.parse(await runProgram(server, 'curl', ['-sSf', ...args, server.url(path)]));
    for (const pathSuffix of ['auth/u/p', 'auth-int/u/p', 'auth/u/p/SHA-256?a=%20']) {
      assert.deepEqual(await runCurl(`/digest-auth/${pathSuffix}`, '--digest', '-u', 'u:p'), {
        authenticated: true,
        user: 'u',
      });
    }
    const { form, files } = await runCurl('/post', '-F', 'ü=€', '-F', 'f=text;filename="é \\"1\\".txt"');
    assert.deepEqual([form, files], [{ ü: '€' }, { f: 'text' }]);
    assert.equal((await server.requests.at(-1).form()).get('f').name, 'é "1".txt');
  },
);
