import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import ts from 'typescript';

/** Returns the files of one import cycle in `graph`, or undefined if there is none. */
function findCycle(graph) {
  const acyclicFiles = new Set();
  const visitFile = (file, path) => {
    if (path.includes(file)) return [...path.slice(path.indexOf(file)), file];
    for (const next of acyclicFiles.has(file) ? [] : graph.get(file)) {
      const cycle = visitFile(next, [...path, file]);
      if (cycle) return cycle;
    }
    acyclicFiles.add(file);
  };
  return [...graph.keys()].reduce((cycle, file) => cycle ?? visitFile(file, []), undefined);
}

const listRelativeImports = (file) =>
  ts
    .preProcessFile(readFileSync(file, 'utf8'))
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName }) => join(dirname(file), fileName));

const SOURCE_FILES = readdirSync('src', { recursive: true })
  .filter((path) => path.endsWith('.ts'))
  .map((path) => join('src', path));

test('src/ has no import cycle, including type-only imports', () => {
  const graph = new Map(SOURCE_FILES.map((path) => [path, listRelativeImports(path)]));
  assert.equal(findCycle(graph)?.join('\n'), undefined);
  graph.get(join('src', 'model', 'validation.ts')).push(join('src', 'index.ts'));
  assert.ok(findCycle(graph), 'findCycle did not detect the cycle that the test added.');
});

test('no two files in src/ declare a type or an export with the same name', () => {
  const declaration =
    /^(?:export (?:async )?(?:function\*?|const)|(?:export )?(?:class|interface|type)) (\w+)/gm;
  const declarations = SOURCE_FILES.flatMap((path) =>
    [...readFileSync(path, 'utf8').matchAll(declaration)].map(([, name]) => ({ name, path })),
  );
  const pathsByName = Map.groupBy(declarations, ({ name }) => name)
    .entries()
    .map(([name, group]) => [name, [...new Set(group.map(({ path }) => path))]])
    .toArray();
  assert.ok(pathsByName.some(([name]) => name === 'TestServer'));
  assert.deepEqual(
    pathsByName.filter(([, paths]) => paths.length > 1),
    [],
  );
});
