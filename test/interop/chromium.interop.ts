import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';
import { withServer } from 'http-sparring';
import { chromium } from 'playwright-core';
import { writeFiles } from '../support/directories.ts';
import { testInBothModes } from '../support/modes.ts';
import { findChromium } from './find-chromium.ts';

const FLAGS = [
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--disable-quic',
  '--no-first-run',
  // Fail every DNS lookup, including those of the browser's background services.
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
  '--no-proxy-server',
];

let browser;

before(async () => {
  browser = await chromium.launch({ executablePath: findChromium(), args: FLAGS });
});

after(() => browser?.close());

async function openPage(t, url) {
  const page = await browser.newPage();
  t.after(() => page.close());
  await page.goto(url);
  return page;
}

/** Returns the text of each cell, by row. */
function readTableRows(page, selector) {
  return page
    .locator(`${selector} tr`)
    .evaluateAll((rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent)));
}

testInBothModes(
  'a directory listing escapes special characters in names, and its links work',
  { directory: true },
  async (server, t) => {
    const names = ['100% #1?.txt', '<img src=x onerror=alert(1)>.txt', 'größe 🥊.txt'];
    writeFiles(server.directory, {
      '.hidden': '',
      ...Object.fromEntries(names.map((name) => [`a b/${name}`, name])),
    });
    const page = await openPage(t, server.url('/a b'));
    assert.equal(await page.title(), 'Index of /a b/');
    assert.deepEqual(
      (await readTableRows(page, 'tbody')).map((row) => row.slice(0, 3)),
      [['../', 'parent', ''], ...names.map((name) => [name, 'file', String(Buffer.byteLength(name))])],
    );
    for (const name of names) {
      await page.getByRole('link', { name }).click();
      assert.equal(await page.locator('pre').textContent(), name);
      await page.goBack();
    }
    await page.getByRole('link', { name: '../' }).click();
    await page.waitForURL(server.uri);
    assert.deepEqual(await page.getByRole('link').allTextContents(), ['a b/']);
  },
);

testInBothModes(
  'the browser revalidates a file, and receives its new content after a change',
  { directory: true },
  async (server, t) => {
    writeFiles(server.directory, { 'a.txt': 'one' });
    const page = await openPage(t, server.uri);
    const fetchFile = async () => [
      await page.evaluate(async () => (await fetch('/a.txt')).text()),
      (await server.nextExchange('/a.txt')).response.status,
    ];
    assert.deepEqual(await fetchFile(), ['one', 200]);
    assert.deepEqual(await fetchFile(), ['one', 304]);
    writeFiles(server.directory, { 'a.txt': 'two' });
    assert.deepEqual(await fetchFile(), ['two', 200]);
  },
);

testInBothModes('/page displays the submitted form fields', async (server, t) => {
  const page = await openPage(t, server.url('/page?q=<b>bold</b>'));
  assert.deepEqual(await readTableRows(page, '#query'), [['q', '<b>bold</b>']]);
  assert.equal(await page.evaluate('document.cookie'), 'plain=visible');

  await page.fill('[name=text]', '<i>größe</i> 🥊');
  await page.fill('[name=notes]', 'one\ntwo');
  for (const checkbox of await page.getByRole('checkbox').all()) await checkbox.check();
  await page.setInputFiles('[name=file]', {
    name: 'bild ü.png',
    mimeType: 'image/png',
    buffer: Buffer.from([0, 255]),
  });
  await page.getByRole('button', { name: 'Send' }).click();
  await page.waitForURL(server.url('/page'));

  assert.deepEqual(await readTableRows(page, '#fields'), [
    ['text', '<i>größe</i> 🥊'],
    ['notes', 'one\ntwo'],
    ['choice', 'one'],
    ['choice', 'two'],
    ['file', 'bild ü.png (image/png, 2 bytes)'],
  ]);
  assert.deepEqual(Object.fromEntries(await readTableRows(page, '#cookies')), {
    plain: 'visible',
    http_only: 'hidden',
  });
  const upload = (await (await server.nextRequest('POST /page')).form()).get('file');
  assert.deepEqual([...new Uint8Array(await upload.arrayBuffer())], [0, 255]);
});

/** From a page of another origin, receives a cookie from `api` and sends it back in a preflighted request. */
function sendCrossOriginRequests(t, api) {
  api.route('/login', { headers: { 'Set-Cookie': 'session=7; HttpOnly' } });
  api.route('PUT /me', (request) => ({ json: request.cookies, headers: { 'X-Answer': 'yes' } }));
  return withServer({}, async (site) => {
    const page = await openPage(t, site.uri);
    return page.evaluate(async (base) => {
      await fetch(`${base}login`, { credentials: 'include', mode: 'no-cors' });
      const response = await fetch(`${base}me`, {
        method: 'PUT',
        credentials: 'include',
        headers: { 'X-Token': 'a' },
      });
      return { cookies: await response.json(), answer: response.headers.get('X-Answer') };
    }, api.uri);
  });
}

testInBothModes('cors allows a cross-origin request with credentials', { cors: true }, async (api, t) => {
  assert.deepEqual(await sendCrossOriginRequests(t, api), { cookies: { session: '7' }, answer: 'yes' });
  assert.equal((await api.nextRequest('OPTIONS /me')).headers['access-control-request-headers'], 'x-token');
  assert.equal((await api.nextRequest('PUT /me')).headers['x-token'], 'a');
});

test('without cors, the browser sends no request after the preflight', (t) =>
  withServer({}, async (api) => {
    await assert.rejects(sendCrossOriginRequests(t, api), /Failed to fetch/);
    assert.deepEqual(
      api.requests.map(({ method }) => method),
      ['GET', 'OPTIONS'],
    );
  }));

testInBothModes(
  'lost-request and lost-reply make fetch reject in a page, even on a reused connection',
  { https: true, http2: true },
  async (server, t) => {
    const rules = `--host-resolver-rules=MAP shop.test 127.0.0.1:${server.port}, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`;
    const args = FLAGS.map((flag) => (flag.startsWith('--host-resolver-rules') ? rules : flag));
    const mappedBrowser = await chromium.launch({ executablePath: findChromium(), args });
    t.after(() => mappedBrowser.close());
    const page = await mappedBrowser.newPage({ ignoreHTTPSErrors: true });
    server.route('GET /', { html: '<link rel="icon" href="data:,">' });
    server.route('POST /notes', { status: 201 });
    // On port 80 Chromium accepts HTTP/0.9, and the server receives no Sec-Fetch headers.
    for (const url of [server.url('/', { scheme: 'http' }), 'http://shop.test/', 'https://shop.test/']) {
      for (const name of ['lost-request', 'lost-reply']) {
        await page.goto(url);
        server.disturb('POST /notes', name);
        const result = await page.evaluate(() =>
          fetch('/notes', { method: 'POST', body: 'x' }).then(
            ({ status }) => status,
            () => 'error',
          ),
        );
        assert.deepEqual([url, name, result], [url, name, 'error']);
      }
    }
    assert.equal(server.requests.filter(({ method }) => method === 'POST').length, 6);
  },
);
