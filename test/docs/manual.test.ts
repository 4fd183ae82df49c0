// Runs the code in the manual, and checks its links.
import assert from 'node:assert/strict';
import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { spawnCommand, startServingCommand } from '../cli/command.ts';
import { writeFiles, createTempDirectory } from '../support/directories.ts';
import {
  parseCodeBlocks,
  getNamedBlock,
  runTutorialPage,
  createProjectDirectory,
  readProjectFile,
  ROOT,
  runSnippets,
} from './blocks.ts';

const PAGES = readdirSync(join(ROOT, 'docs'))
  .filter((name) => /^[\w-]+\.md$/.test(name))
  .map((name) => `docs/${name}`);

const extractSnippets = (text) =>
  parseCodeBlocks(text)
    .filter(({ language, name }) => language === 'js' && !name)
    .map(({ code }) => code);

for (const page of ['README.md', 'docs/guide.md', 'docs/explore.md']) {
  test(`the files in ${page} run unmodified, and print the documented output`, (t) =>
    runTutorialPage(createProjectDirectory(t), page));
}

test('the README and the guide contain only complete files, and no snippets', () => {
  assert.deepEqual(extractSnippets(readProjectFile('README.md') + readProjectFile('docs/guide.md')), []);
});

for (const page of PAGES) {
  const snippets = extractSnippets(readProjectFile(page));
  if (snippets.length === 0) continue;
  test(`the snippets in ${page} run`, async (t) => {
    const cwd = createProjectDirectory(t);
    if (page === 'docs/tls.md') {
      const { cert, key } = await withServer({ https: true }, ({ tls }) => tls.clientCertificate());
      writeFiles(cwd, { 'certs/chain.pem': cert, 'certs/key.pem': key });
    }
    await runSnippets(cwd, snippets);
  });
}

test('the examples in the doc comments of src/ run', async (t) => {
  const snippets = readdirSync(join(ROOT, 'src'), { recursive: true })
    .filter((path) => path.endsWith('.ts'))
    .flatMap((path) => extractSnippets(readProjectFile(`src/${path}`).replace(/^ *\* ?/gm, '')));
  for (const name of ['serve', 'withServer', 'fastForward', 'explore', 'audit'])
    assert.match(snippets.join(''), new RegExp(`\\b${name}\\(`));
  await runSnippets(createProjectDirectory(t), snippets);
});

test('the handler in docs/cli.md fails twice, and then answers', async (t) => {
  const cwd = createTempDirectory(t, { 'flaky.mjs': getNamedBlock('docs/cli.md', 'flaky.mjs') });
  const { url } = await startServingCommand(t, ['--handler', 'flaky.mjs', '--state', '{"failures": 2}'], {
    cwd,
  });
  for (const status of [503, 503, 200]) assert.equal((await fetch(`${url}orders`)).status, status);
});

test('the setup in docs/cli.md adds its route', async (t) => {
  const cwd = createTempDirectory(t, { 'setup.mjs': getNamedBlock('docs/cli.md', 'setup.mjs') });
  const client = `
    const url = process.env.SPARRING_URL.replace('https:', 'http:') + 'outage';
    fetch(url, { method: 'POST' }).then(({ status }) => process.stdout.write(String(status)));`;
  const command = spawnCommand(
    t,
    ['run', '--https', '--setup', 'setup.mjs', '--', process.execPath, '-e', client],
    {
      cwd,
    },
  );
  const { code, stdout, stderr } = await command.exited;
  assert.deepEqual([code, stdout], [0, '202'], stderr);
});

test('every link between pages has a target, and the README lists every page', () => {
  const toAnchor = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-');
  const brokenLinks = [];
  for (const page of ['README.md', ...PAGES]) {
    for (const [link, path, anchor] of readProjectFile(page).matchAll(
      /\]\((?!https?:)([\w./-]*)(?:#([\w-]+))?\)/g,
    )) {
      const target = path ? join(dirname(page), path) : page;
      const listAnchors = () =>
        [...readProjectFile(target).matchAll(/^#+ (.*)/gm)].map(([, heading]) => toAnchor(heading));
      if (!existsSync(join(ROOT, target)) || (anchor && !listAnchors().includes(anchor)))
        brokenLinks.push(`${page}: ${link}`);
    }
  }
  assert.deepEqual(brokenLinks, []);
  assert.deepEqual(
    PAGES.filter((page) => !readProjectFile('README.md').includes(`(${page})`)),
    [],
  );
});
