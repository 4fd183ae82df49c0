import assert from 'node:assert/strict';
import { symlinkSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { fetchPath, testServedDirectory } from '../../support/directories.ts';
import { NEEDS_LINKS, skipOnWindows } from '../../support/platform.ts';

const files = { 'b.txt': 'x'.repeat(1234), 'a.log': '', '.hidden': 'h', 'z/': '' };
const fetchListing = async (server) =>
  JSON.parse((await fetchPath(server, '/', { accept: 'application/json' })).body);
const fetchListedNames = async (server) => (await fetchListing(server)).map(({ name }) => name);

testServedDirectory(
  'a listing has kind, size and date, and lists directories first',
  { files, ...NEEDS_LINKS },
  async (server) => {
    const date = new Date('2020-02-03T04:05:06Z');
    for (const name of Object.keys(files)) utimesSync(join(server.directory, name), date, date);
    symlinkSync('b.txt', join(server.directory, 'link'));
    const modified = date.toISOString();
    assert.deepEqual(await fetchListing(server), [
      { name: 'z', kind: 'directory', symlink: false, size: null, modified },
      { name: 'a.log', kind: 'file', symlink: false, size: 0, modified },
      { name: 'b.txt', kind: 'file', symlink: false, size: 1234, modified },
      { name: 'link', kind: 'file', symlink: true, size: 1234, modified },
    ]);
    const { body } = await fetchPath(server, '/');
    assert.match(
      body,
      /<a href="b.txt">b.txt<\/a><\/td><td>file<\/td><td>1,234<\/td><td>2020-02-03 04:05:06</,
    );
    assert.doesNotMatch(body, /hidden|href="\.\.\/"/);
    assert.match((await fetchPath(server, '/z/')).body, /href="\.\.\/"/);
  },
);

testServedDirectory(
  'listing.hidden and listing.symlinks control whether dotfiles and symbolic links are listed',
  { files, listing: { hidden: true, symlinks: false }, ...NEEDS_LINKS },
  async (server) => {
    symlinkSync('b.txt', join(server.directory, 'link'));
    assert.deepEqual(await fetchListedNames(server), ['z', '.hidden', 'a.log', 'b.txt']);
  },
);

testServedDirectory(
  'listing.filter excludes entries by name',
  { files, listing: { filter: (name) => !name.endsWith('.log') } },
  async (server) => {
    assert.deepEqual(await fetchListedNames(server), ['z', 'b.txt']);
  },
);

testServedDirectory('listing: false responds with 403', { files, listing: false }, async (server) => {
  assert.equal((await fetchPath(server, '/z/')).status, 403);
});

testServedDirectory('Accept chooses between HTML and JSON', {}, async (server) => {
  for (const [accept, type] of [
    ['*/*', 'text/html'],
    ['text/html,application/xml;q=0.9,*/*;q=0.8', 'text/html'],
    ['application/json, text/plain, */*', 'application/json'],
    ['text/html;q=0.5, Application/JSON', 'application/json'],
    ['application/json;q=0.5, */*', 'text/html'],
    ['application/json;q=0', 'text/html'],
  ]) {
    const { headers } = await fetchPath(server, '/', { accept });
    assert.deepEqual([headers['content-type'].split(';')[0], headers.vary], [type, 'Accept'], accept);
  }
});

const SPECIAL_NAMES = ['"><img src=x>', "it's & 100%", 'javascript:alert(1)', 'a#b?c', 'ü🥊', 'a\r\nb'];
const specialNameFiles = Object.fromEntries(SPECIAL_NAMES.map((name) => [`<i>/${name}`, name]));
const skip = skipOnWindows('file names with < or ?');

testServedDirectory(
  'file names are HTML-escaped, and each link resolves to its file',
  { files: specialNameFiles, skip },
  async (server) => {
    const { body } = await fetchPath(server, '/%3Ci%3E/');
    assert.doesNotMatch(body, /<img|<i>/);
    const links = [...body.matchAll(/<a href="([^"]*)"/g)]
      .slice(1)
      .map(([, href]) => href.replace('&#39;', "'"));
    const fetchLinkText = async (link) => (await fetch(new URL(link, server.url('/%3Ci%3E/')))).text();
    assert.deepEqual(await Promise.all(links.map(fetchLinkText)), SPECIAL_NAMES.toSorted());
  },
);
