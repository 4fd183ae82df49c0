// Splits the package into two entry bundles (index.js and worker.js) and lazy chunks. A test file pays for every byte
// that it loads, and a plain server needs little of the package. docs/architecture.md, "Lazy chunks", has the rules.
//
// An import of a module that is listed in `CHUNKS` resolves to a stub, which loads the chunk at the first call of one
// of the module's functions or classes. A module that several bundles need is only in the entry bundle, which passes
// its exports to each chunk.
import { readFileSync, writeFileSync } from 'node:fs';
import { relative, resolve } from 'node:path';
import { build, transform } from 'esbuild';

/** For each chunk's file name, its modules that are imported from outside the chunk. */
const CHUNKS = {
  tls: ['tls/index', 'tls/context', 'tls/credential-file', 'transport/accept/tls-layer'],
  http2: ['transport/http2/session'],
  'static-files': [
    'responders/static-files/conditions',
    'responders/static-files/directory',
    'responders/static-files/file',
    'responders/static-files/root',
  ],
  listener: ['engine/listener/run-listener'],
  upgrade: ['engine/upgrade', 'engine/websocket'],
  forward: ['engine/forward/forward'],
  'worker-proxy': ['worker/worker-engine-proxy', 'worker/packing'],
  'idle-detection': [
    'idle-detection/handles',
    'idle-detection/connection-monitor',
    'idle-detection/socket-pairs',
    'idle-detection/thread-pool-monitor',
  ],
  settle: ['server/settle', 'server/request-drain'],
  'virtual-time': ['virtual-time/fast-forward', 'explore/explore'],
  forms: ['model/request/form', 'model/request/snapshot'],
  mismatches: ['model/pattern/path-mismatch', 'model/pattern/format-difference', 'engine/unmatched'],
  pages: ['responders/fixed-routes/page', 'responders/fixed-routes/cookie'],
  offline: ['transport/accept/full-backlog'],
  httpbin: ['responders/httpbin/index'],
  capture: ['capture/index'],
  'handler-module': ['engine/handler-module'],
};

/** worker.js runs the other half of `worker-proxy`, so it includes that chunk's modules instead of stubs. */
const ENTRY_BUNDLES = [
  { name: 'index', entryPoint: 'src/index.ts' },
  { name: 'worker', entryPoint: 'src/worker/worker.ts', includedChunk: 'worker-proxy' },
];

const LOADER_PATH = 'src/platform/load.ts';
const toSourcePath = (module) => `src/${module}.ts`;
const findChunk = (path) => Object.keys(CHUNKS).find((name) => CHUNKS[name].map(toSourcePath).includes(path));

/** Returns the names of the functions and classes that the module at `path` exports. */
function listCallableExports(path) {
  const declarations = readFileSync(path, 'utf8').matchAll(
    /^export (?:async )?(?:function\*?|class) (\w+)/gm,
  );
  return [...declarations].map(([, name]) => name);
}

/** An esbuild plugin that replaces every chunk except `includedChunk` with stubs, and makes `sharedModules` external. */
const createStubPlugin = (includedChunk, sharedModules = new Set()) => ({
  name: 'stubs',
  setup({ onResolve, onLoad }) {
    onResolve({ filter: /^\./ }, ({ path: specifier, resolveDir }) => {
      const path = relative('.', resolve(resolveDir, specifier)).replaceAll('\\', '/');
      if ((findChunk(path) ?? includedChunk) !== includedChunk) return { path, namespace: 'stub' };
      return sharedModules.has(path) ? { path: `entry:${path}`, external: true } : undefined;
    });
    onLoad({ filter: /./, namespace: 'stub' }, ({ path }) => {
      const stubs = listCallableExports(path).map(
        (name) => `export function ${name}(...args) {
          const { ${name}: target } = loadChunk('${findChunk(path)}');
          return new.target ? new target(...args) : target(...args);
        }`,
      );
      return {
        contents: [`import { loadChunk } from './${LOADER_PATH}';`, ...stubs].join('\n'),
        resolveDir: '.',
      };
    });
  },
});

/** Returns esbuild's `stdin` option for a module that re-exports the chunk's functions and classes. */
function createChunkEntry(chunkName) {
  const lines = CHUNKS[chunkName]
    .map(toSourcePath)
    .map((path) => `export { ${listCallableExports(path)} } from './${path}';`);
  return { contents: lines.join('\n'), resolveDir: '.' };
}

/** Returns the modules of index.js, and those that two chunks need. A second copy of one would have separate state. */
async function findSharedModules(options) {
  const listInputs = async (entry, includedChunk) => {
    const { metafile } = await build({
      ...options,
      ...entry,
      write: false,
      metafile: true,
      plugins: [createStubPlugin(includedChunk)],
    });
    return Object.keys(metafile.inputs).filter((path) => path.startsWith('src/'));
  };
  const [indexInputs, workerInputs] = await Promise.all(
    ENTRY_BUNDLES.map(({ entryPoint, includedChunk }) =>
      listInputs({ entryPoints: [entryPoint] }, includedChunk),
    ),
  );
  const chunkInputs = await Promise.all(
    Object.keys(CHUNKS).map(async (name) => {
      const inputs = await listInputs({ stdin: createChunkEntry(name) }, name);
      return [...new Set(name === 'worker-proxy' ? [...inputs, ...workerInputs] : inputs)];
    }),
  );
  const repeatedInputs = chunkInputs.flat().filter((path, index, paths) => paths.indexOf(path) !== index);
  return new Set([...indexInputs, ...repeatedInputs]);
}

/** Writes a chunk's file. Returns its imports from the entry bundle, as pairs of a module path and an export name. */
async function buildChunk(name, sharedModules, options) {
  const { outputFiles } = await build({
    ...options,
    stdin: createChunkEntry(name),
    format: 'esm',
    write: false,
    plugins: [createStubPlugin(name, sharedModules)],
  });
  const imports = [];
  const linkedCode = outputFiles[0].text.replace(
    /^import (?:\{([^}]*)\} from )?"entry:(.+)";$/gm,
    (_, specifiers = '', path) => {
      for (const specifier of specifiers.split(',').filter((text) => text.trim()))
        imports.push([path, specifier.trim().split(' ')[0]]);
      return specifiers && `var {${specifiers.replaceAll(' as ', ': ')}} = __entry["${path}"];`;
    },
  );
  const { code } = await transform(linkedCode, { format: 'cjs', target: options.target });
  writeFileSync(
    `dist/${name}.js`,
    `"use strict";\nmodule.exports = (function (__entry, module) {\n${code}});\n`,
  );
  return imports;
}

/** Returns the source of a module that provides `imports` to the chunks. */
function generateSharingModule(imports) {
  const namesByPath = new Map();
  for (const [path, name] of imports) namesByPath.set(path, (namesByPath.get(path) ?? new Set()).add(name));
  const modules = [...namesByPath].map(([path, names], index) => ({
    path,
    names: [...names],
    alias: `module${index}`,
  }));
  const table = modules.map(
    ({ path, names, alias }) => `'${path}': { ${names.map((name) => `${name}: ${alias}.${name}`)} }`,
  );
  return `${modules.map(({ path, alias }) => `import * as ${alias} from './${path}';`).join('\n')}
    import { setEntryExports } from './${LOADER_PATH}';
    setEntryExports(() => ({ ${table} }));`;
}

/** Writes index.js, worker.js and every chunk. `options` are esbuild's. */
export async function buildEntriesAndChunks(options) {
  const sharedModules = await findSharedModules(options);
  const imports = await Promise.all(
    Object.keys(CHUNKS).map((name) => buildChunk(name, sharedModules, options)),
  );
  const contents = generateSharingModule(imports.flat());
  const sharingPlugin = {
    name: 'sharing',
    setup({ onResolve, onLoad }) {
      onResolve({ filter: /^sharing$/ }, ({ path }) => ({ path, namespace: 'build' }));
      onLoad({ filter: /./, namespace: 'build' }, () => ({ contents, resolveDir: '.' }));
    },
  };
  for (const { name, entryPoint, includedChunk } of ENTRY_BUNDLES) {
    const stdin = { contents: `import 'sharing'; export * from './${entryPoint}';`, resolveDir: '.' };
    await build({
      ...options,
      stdin,
      outfile: `dist/${name}.js`,
      format: 'cjs',
      plugins: [sharingPlugin, createStubPlugin(includedChunk)],
    });
  }
}
