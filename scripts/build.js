// Builds dist/. The code ships once, as CommonJS, so that `import` and `require` share one
// certificate authority, and default Jest can load it. The .mjs files only re-export it.
import { execFileSync } from 'node:child_process';
import { chmodSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { build } from 'esbuild';
import { buildEntriesAndChunks } from './chunks.js';

const require = createRequire(import.meta.url);

/** Makes cli.js and audit.js `require` the other entry points, instead of bundling a copy of them. */
const linkEntriesPlugin = {
  name: 'link-entries',
  setup({ onResolve }) {
    onResolve({ filter: /index\.ts$/ }, ({ path, resolveDir, kind }) => {
      if (kind === 'entry-point') return undefined;
      const name = { [resolve('src/index.ts')]: 'index', [resolve('src/audit/index.ts')]: 'audit' }[
        resolve(resolveDir, path)
      ];
      return name && { path: `./${name}.js`, external: true };
    });
  },
};

const BROWSER_ERROR_MESSAGE =
  'http-sparring cannot run inside a browser, because it opens real sockets. ' +
  "Start the server in Node, and give the page the server's URL. See docs/browsers.md in the package.";

const commonOptions = {
  bundle: true,
  packages: 'external',
  platform: 'node',
  target: 'node26',
  logLevel: 'warning',
};

rmSync('dist', { recursive: true, force: true });
mkdirSync('dist');
const define = { 'import.meta.filename': '__filename', 'import.meta.dirname': '__dirname' };
await buildEntriesAndChunks({ ...commonOptions, define });
await build({
  ...commonOptions,
  entryPoints: {
    audit: 'src/audit/index.ts',
    cli: 'src/cli/main.ts',
    'blocked-listener': 'src/transport/accept/blocked-listener.ts',
  },
  outdir: 'dist',
  format: 'cjs',
  define,
  plugins: [linkEntriesPlugin],
});
writeFileSync('dist/package.json', '{ "type": "commonjs" }\n');
writeFileSync(
  'dist/http-sparring.marker.json',
  '"This file identifies the dist directory of http-sparring."\n',
);
chmodSync('dist/cli.js', 0o755);

for (const [name, types] of [
  ['index', './index.js'],
  ['audit', './audit/index.js'],
]) {
  const names = Object.keys(require(`../dist/${name}.js`)).join(', ');
  // `createRequire` avoids an `import` of the CommonJS file, for which Node would first scan it for export names.
  // A bundler that turns this file into CommonJS leaves `import.meta` empty.
  const contents = `
    import { createRequire } from 'node:module';
    import { findDistDirectory } from './src/platform/dist-directory.ts';
    const modulePath = import.meta.url ?? __filename;
    export const { ${names} } = createRequire(modulePath)(findDistDirectory(modulePath) + '/${name}.js');`;
  await build({
    ...commonOptions,
    stdin: { contents, resolveDir: '.' },
    format: 'esm',
    outfile: `dist/${name}.mjs`,
  });
  // `exports` in package.json selects this file for the conditions `browser` and `module` together. Bundlers set both,
  // and Jest's jsdom sets only `browser`. A test runner that is built on a bundler may select it too, so it must work on
  // Node.
  writeFileSync(
    `dist/${name}.browser.mjs`,
    `const modules = globalThis.process?.getBuiltinModule?.('node:module');
if (!modules) throw new Error(${JSON.stringify(BROWSER_ERROR_MESSAGE)});
export const { ${names} } = modules.createRequire(import.meta.url)('./${name}.js');
`,
  );
  writeFileSync(`dist/${name}.d.mts`, `export * from '${types}';\n`);
}

if (!process.argv.includes('--no-types')) {
  const compiler = resolve(require.resolve('@typescript/native/package.json'), '../bin/tsc');
  execFileSync(process.execPath, [compiler, '--noCheck'], { stdio: 'inherit' });
}
