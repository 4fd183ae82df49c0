// Runs docs/browsers.md in Chromium, and reproduces each problem that it warns about.
import assert from 'node:assert/strict';
import { copyFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';
import { serve } from 'http-sparring';
import { getNamedBlock, runTutorialPage, runNode, createProjectDirectory, ROOT } from '../docs/blocks.ts';
import { testEachMode } from '../support/modes.ts';
import { findChromium } from './find-chromium.ts';

const PAGE = 'docs/browsers.md';
const NO_ICON_HTML = '<link rel="icon" href="data:,">';

process.env.CHROMIUM = findChromium();

/** Starts a server that answers `/` with `html`, and loads that URL in a page. */
async function serveAndOpenPage(t, options, html) {
  const helperPath = join(createProjectDirectory(t), 'open-page.mjs');
  writeFileSync(helperPath, getNamedBlock(PAGE, 'open-page.mjs'));
  const page = await (await import(pathToFileURL(helperPath).href)).openPage(t);
  const server = await serve(options);
  t.after(server.close);
  server.route('GET /', { html });
  await page.goto(server.uri);
  return { server, page };
}

test('the code blocks of docs/browsers.md run unmodified', async (t) => {
  const directory = createProjectDirectory(t);
  copyFileSync(join(ROOT, 'examples/interop/trusting-home.js'), join(directory, 'trusting-home.js'));
  await runTutorialPage(directory, PAGE);
});

for (const [keepAlive, disturbance, expectedResult, expectedPostCount] of [
  [true, 'lost-reply', 'Failed to fetch', 1],
  [true, { fault: { at: 'head', effect: 'reset' } }, 201, 2],
  [false, { fault: { at: 'head', effect: 'reset' } }, 'Failed to fetch', 1],
]) {
  testEachMode(
    `with keepAlive: ${keepAlive} and ${JSON.stringify(disturbance)}, a page with no retry gets ${expectedResult}`,
    async (forked, t) => {
      const { server, page } = await serveAndOpenPage(t, { forked, keepAlive, strict: true }, NO_ICON_HTML);
      const notesRoute = server.route('POST /notes', { status: 201 });
      server.disturb('POST /notes', disturbance);
      const postScript = `fetch('/notes', { method: 'POST' }).then(({ status }) => status, ({ message }) => message)`;
      assert.deepEqual(
        [await page.evaluate(postScript), notesRoute.requests.length],
        [expectedResult, expectedPostCount],
      );
    },
  );
}

test('the favicon request matches no route, and fails verify()', async (t) => {
  const { server } = await serveAndOpenPage(t, {}, 'Hello');
  await server.nextExchange('/favicon.ico', { timeout: '60s' });
  assert.throws(server.verify, /No route matches GET \/favicon\.ico/);
});

for (const entry of ['http-sparring', 'http-sparring/audit']) {
  test(`${entry} can be bundled for a browser, where it throws an explanatory error`, async (t) => {
    const { page } = await serveAndOpenPage(t, {}, NO_ICON_HTML);
    for (const contents of [`import * as all from '${entry}'; window.all = all;`, `require('${entry}');`]) {
      const stdin = { contents, resolveDir: ROOT };
      const { outputFiles } = await build({ stdin, bundle: true, format: 'esm', write: false });
      const pageError = page.waitForEvent('pageerror');
      await page.addScriptTag({ content: outputFiles[0].text, type: 'module' });
      assert.match(
        (await pageError).message,
        /^http-sparring cannot run inside a browser.*docs\/browsers\.md/,
      );
    }
  });
}

test('index.browser.mjs works on Node, for a test runner that resolves the browser condition', async () => {
  const script = `
    import { withServer } from 'http-sparring';
    console.log(import.meta.resolve('http-sparring'), await withServer({}, async ({ uri }) => (await fetch(uri)).status));`;
  const { stdout } = await runNode(ROOT, [
    '-C',
    'browser',
    '-C',
    'module',
    '--input-type=module',
    '-e',
    script,
  ]);
  assert.match(stdout, /index\.browser\.mjs 200\n$/);
});
